"""Free parameters, and the coordinates in which the optimisers move them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbg.errors import InputError


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A number to fit, between two bounds. With `log`, it is drawn and moved on a logarithmic scale.

    Starts come from `start_range`, which defaults to the bounds. A `guess` is the first start.
    """

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    _: dataclasses.KW_ONLY
    log: bool = False
    start_range: tuple[float, float] | None = None
    guess: float | None = None
    unit: str = ""

    def __post_init__(self) -> None:
        low, high = self.span
        if not self.lower < self.upper:
            raise InputError(
                f"{self.name}: the lower bound {self.lower} must be below the upper bound {self.upper}. "
                "To hold a parameter at one value, put it in `fixed`."
            )
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"{self.name} needs finite bounds, or a finite start_range to draw starts from.")
        if not self.lower <= low < high <= self.upper:
            raise InputError(f"{self.name}: start_range {self.start_range} must rise, within the bounds.")
        if self.guess is not None and not (math.isfinite(self.guess) and self.lower <= self.guess <= self.upper):
            raise InputError(f"{self.name}: the guess {self.guess} is outside {self.lower} to {self.upper}.")
        if self.log and (low <= 0 or (self.guess is not None and self.guess <= 0)):
            raise InputError(f"{self.name} is on a log scale, so its starts must lie above 0.")

    @property
    def span(self) -> tuple[float, float]:
        """The range that starts are drawn from."""
        return self.start_range or (self.lower, self.upper)

    def transformed(self, value: float) -> float:
        if not self.log:
            return value
        return math.log(value) if value > 0 else -math.inf


class Box(NamedTuple):
    """Coordinates in which each parameter's starts run from 0 to 1, so that one step length suits all."""

    log: np.ndarray
    origin: np.ndarray
    width: np.ndarray
    lower: np.ndarray  # the bounds, as coordinates
    upper: np.ndarray

    @classmethod
    def of(cls, parameters: Sequence[Parameter]) -> Self:
        origin, end, lower, upper = np.array(
            [[p.transformed(value) for value in (*p.span, p.lower, p.upper)] for p in parameters], dtype=float
        ).T
        width = end - origin
        log = np.array([p.log for p in parameters])
        return cls(log, origin, width, (lower - origin) / width, (upper - origin) / width)

    def values(self, point: Float[ArrayLike, " parameters"]) -> Float[Array, " parameters"]:
        transformed = self.origin + self.width * jnp.asarray(point)
        return jnp.where(self.log, jnp.exp(jnp.where(self.log, transformed, 0.0)), transformed)


def draw_starts(parameters: Sequence[Parameter], count: int, seed: int) -> Float[np.ndarray, "count parameters"]:
    """A Latin hypercube in the box's coordinates, with any guesses in its first row."""
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count)[:, None], len(parameters)), axis=0)
    points = (strata + generator.random(strata.shape)) / count
    box = Box.of(parameters)
    for column, parameter in enumerate(parameters):
        if parameter.guess is not None:
            points[0, column] = (parameter.transformed(parameter.guess) - box.origin[column]) / box.width[column]
    return points
