"""From kinetic constants to bond graph parameters, by the pseudo-inverse in the appendix of Pan et al."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.elimination import Row, loops
from jaxbg.network.notation import Side, net_change

# Constants that are printed to six digits agree around a loop to about this.
BALANCE_TOLERANCE = 1e-5
_DENSE_LIMIT = 400  # unknowns; past it the same minimum-norm solution comes from a sparse iteration
_LARGEST_LOGARITHM = 690.0  # exp overflows at 709


class Kinetic(NamedTuple):
    """A reaction's constants in mM and s. Without `has_rate`, only their ratio says anything."""

    name: str
    forward: Side
    reverse: Side
    kf: float
    kr: float
    has_rate: bool = True


def bond_graph_parameters(
    kinetics: Sequence[Kinetic],
    volumes: Mapping[str, float],
    known: Mapping[str, float],
    rebalance: bool = False,
) -> tuple[dict[str, float], dict[str, float]]:
    """kappa for each reaction and K for each species, from Ln(k) = M Ln(W lambda).

    `known` holds the K that are already fixed. Constants that break detailed balance are refused, or with
    `rebalance` replaced by the consistent set that is nearest in the logarithms.
    """
    rated = [kinetic.name for kinetic in kinetics if kinetic.has_rate]
    free = [name for name in volumes if name not in known]
    kappa_column = {name: index for index, name in enumerate(rated)}
    species_column = {name: index for index, name in enumerate(free, len(rated))}
    known_logs = {name: np.log(value * volumes[name]) for name, value in known.items()}
    entries: list[tuple[int, int, float]] = []
    targets: list[float] = []

    def add_row(side: Side, constant: float, reaction: str | None) -> None:
        if reaction is not None:
            entries.append((len(targets), kappa_column[reaction], 1.0))
        entries.extend((len(targets), species_column[s], float(n)) for s, n in side if s not in known)
        targets.append(np.log(constant) - sum(float(n) * known_logs[s] for s, n in side if s in known))

    for kinetic in kinetics:
        if kinetic.has_rate:
            add_row(kinetic.forward, kinetic.kf, kinetic.name)
            add_row(kinetic.reverse, kinetic.kr, kinetic.name)
        else:
            add_row(net_change(kinetic.forward, kinetic.reverse), kinetic.kr / kinetic.kf, None)
    logs = _least_squares(entries, np.array(targets), len(rated) + len(free))
    if np.any(np.abs(logs) > _LARGEST_LOGARITHM):
        raise InputError(
            "The equilibrium constants multiply up to more than 1e600 across the network, which float64 cannot "
            "hold. Check the ratios kf/kr along its longest chain."
        )
    log_kappa = {name: logs[column] for name, column in kappa_column.items()}
    log_k = known_logs | {name: logs[column] for name, column in species_column.items()}
    if not rebalance:
        _refuse_imbalance(kinetics, log_kappa, log_k, free)
    found = {name: float(np.exp(log_k[name]) / volumes[name]) for name in free}
    return {name: float(np.exp(value)) for name, value in log_kappa.items()}, {**known, **found}


def _least_squares(entries: Sequence[tuple[int, int, float]], targets: np.ndarray, size: int) -> np.ndarray:
    if not entries:
        return np.zeros(size)
    rows, columns, values = map(np.array, zip(*entries, strict=True))
    if size <= _DENSE_LIMIT:
        matrix = np.zeros((len(targets), size))
        matrix[rows, columns] = values
        return np.linalg.lstsq(matrix, targets, rcond=1e-11)[0]
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    wide = sparse.csr_array((values, (rows, columns)), shape=(len(targets), size))
    return lsqr(wide, targets, atol=1e-15, btol=1e-15, conlim=1e14, iter_lim=50 * size)[0]


def _refuse_imbalance(
    kinetics: Sequence[Kinetic],
    log_kappa: Mapping[str, float],
    log_k: Mapping[str, float],
    free: Sequence[str],
) -> None:
    def log_activity(side: Side) -> float:
        return sum(float(coefficient) * log_k[name] for name, coefficient in side)

    by_name = {kinetic.name: kinetic for kinetic in kinetics}
    excess = {k.name: np.log(k.kf / k.kr) - log_activity(k.forward) + log_activity(k.reverse) for k in kinetics}
    # A loop's mismatch is shared among its reactions, so a long loop hides it from a test of each alone.
    if sum(map(abs, excess.values())) < BALANCE_TOLERANCE:
        return
    changes = {k.name: dict(net_change(k.forward, k.reverse)) for k in kinetics}
    for loop in loops(changes, free):
        mismatch = loop_sum(loop, excess)
        if abs(mismatch) < BALANCE_TOLERANCE:
            continue
        nearest = [
            f"{name}: kf={np.exp(log_kappa[name] + log_activity(by_name[name].forward)):.7g}, "
            f"kr={np.exp(log_kappa[name] + log_activity(by_name[name].reverse)):.7g}"
            for name in by_name
            if name in loop and name in log_kappa
        ]
        raise InputError(
            f"The rate constants break detailed balance around the loop {describe_loop(loop, list(by_name))}: "
            f"the product of kf/kr is off by a factor of {np.exp(min(abs(mismatch), 700)):.7g} "
            f"({abs(mismatch):.3g} RT). Correct one of them, or pass rebalance=True to take the nearest "
            f"consistent set ({'; '.join(nearest[:20])})."
        )


def loop_sum(loop: Row, values: Mapping[str, float]) -> float:
    """The sum of `values` over one turn of a loop."""
    smallest = min(map(abs, loop.values()))
    return sum(float(weight / smallest) * values[name] for name, weight in loop.items())


def describe_loop(loop: Row, order: Sequence[str]) -> str:
    names = [name for name in order if name in loop]
    return ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
