"""What the data leave uncertain, from the curvature of the loss at its minimum."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxbg.fit.marquardt import Linearised
from jaxbg.fit.parameters import Box

_FLAT = 1e-13  # Eigenvalues of the normalised J'J below this are rounding errors.
_NEGLIGIBLE = 0.05  # A parameter with less than this share in a combination is not named.


@dataclasses.dataclass(frozen=True)
class Combination:
    """A direction along which the fit hardly changes: the parameters move together, by these amounts."""

    weights: Mapping[str, float]
    logarithmic: tuple[str, ...] = ()  # the names whose amounts are changes of the logarithm

    def __str__(self) -> str:
        terms = []
        for name, weight in self.weights.items():
            size = f"{abs(weight):.2g}"
            factor = "" if size == "1" else f"{size} "
            terms.append(f"{'-' if weight < 0 else '+'} {factor}{f'ln({name})' if name in self.logarithmic else name}")
        return " ".join(terms).removeprefix("+ ")


def uncertainty(
    names: Sequence[str], box: Box, values: np.ndarray, at: Linearised, observations: int
) -> tuple[np.ndarray, np.ndarray, tuple[Combination, ...]]:
    """Standard errors, correlations and unidentified combinations. The noise is estimated from the residuals.

    A combination is unidentified if the loss is flat along it, or if its standard error is over a quarter of
    the start range or, on a log scale, over a factor of e.
    """
    norms = np.sqrt(np.diag(at.curvature))
    norms = np.maximum(norms, max(1e-10 * norms.max(), 1e-100))
    eigenvalues, vectors = np.linalg.eigh(at.curvature / np.outer(norms, norms))
    flat = eigenvalues <= _FLAT * max(eigenvalues[-1], 1.0)
    spare = observations - np.count_nonzero(~flat)
    noise = at.loss / spare if spare else np.nan
    spread = vectors[:, ~flat] / np.sqrt(eigenvalues[~flat]) / norms[:, None]  # J'J's inverse is its square
    deviations = np.linalg.norm(spread, axis=1)
    free = np.linalg.norm(vectors[:, flat], axis=1) > 1e-4
    errors = np.where(free, np.inf, np.sqrt(noise) * deviations * box.width * np.where(box.log, values, 1.0))
    directions = spread / np.where(free, np.nan, deviations)[:, None]

    yardstick = np.where(box.log, np.minimum(0.25, 1 / box.width), 0.25)
    null, _ = np.linalg.qr(vectors[:, flat] / (norms * yardstick)[:, None])
    scaled = spread / yardstick[:, None]
    axes, lengths, _ = np.linalg.svd(scaled - null @ (null.T @ scaled), full_matrices=False)
    loose = np.hstack([null, axes[:, np.sqrt(noise) * lengths > 1]])[:, : len(names)]
    combinations = [_combination(names, box, direction, yardstick) for direction in _sparse(loose)]
    return errors, np.clip(directions @ directions.T, -1, 1), tuple(combinations)


def _sparse(basis: np.ndarray) -> np.ndarray:
    """Rows that span the columns' space, each with few parameters (Gauss-Jordan, full pivoting)."""
    rows = basis.T.copy()
    for done in range(len(rows)):
        row, pivot = divmod(int(np.argmax(np.abs(rows[done:]).round(6))), rows.shape[1])
        rows[[done, done + row]] = rows[[done + row, done]]
        leading = rows[done] / rows[done, pivot]
        rows -= np.outer(rows[:, pivot], leading)
        rows[done] = leading
    return rows


def _combination(names: Sequence[str], box: Box, direction: np.ndarray, yardstick: np.ndarray) -> Combination:
    named = np.flatnonzero(np.abs(direction) > _NEGLIGIBLE * np.abs(direction).max()).tolist()
    changes = direction * yardstick * box.width
    return Combination(
        {names[i]: float(changes[i] / changes[named[0]]) for i in named},
        tuple(names[i] for i in named if box.log[i]),
    )
