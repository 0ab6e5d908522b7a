"""What is measured of a paced cell: traces over one beat, and biomarkers at several pacing rates."""

import dataclasses
from typing import Any

import numpy as np

from jaxbg.errors import InputError
from jaxbg.fit.problem import Series
from jaxbg.simulate.pacing import Pacing

_LEAST_NOISE = 2e-3  # of a trace's range, so that a smooth one does not outweigh the others without limit
_BIOMARKER_NOISE = 0.01  # of the mean size
# The median size of the second differences of normal noise, over its standard deviation.
_ROUGHNESS = 0.6745 * 6**0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """An output of the model, such as "V" or "Cai", in the model's unit.

    It is over the last beat of `pacing`, or with `steady` over the beat that repeats for ever. `time` is in s
    from the start of that beat, as `simulate` takes it. `noise` is a standard deviation, which by default
    comes from the trace's own roughness.
    """

    name: str
    time: Any
    values: Any
    _: dataclasses.KW_ONLY
    pacing: Pacing = dataclasses.field(default_factory=Pacing)
    steady: bool = False
    noise: Any = None

    def __post_init__(self) -> None:
        _store(self, "time")
        if (late := np.flatnonzero(np.diff(self.time) <= 0) + 1).size:
            raise InputError(
                f"{self.name}: the time at index {late[0]} is {self.time[late[0]]:g} s, after "
                f"{self.time[late[0] - 1]:g} s. It must rise."
            )

    @property
    def usual_noise(self) -> float:
        roughness = np.median(np.abs(np.diff(self.values, 2))) / _ROUGHNESS if len(self.values) > 20 else 0.0
        return max(roughness, _LEAST_NOISE * (np.ptp(self.values) or np.abs(self.values).max())) or 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Biomarker:
    """A column of `Beats`, such as "apd90_ms", at each of the pacing `periods` in s.

    It is that of the last beat of `pacing`, whose own period plays no part, or with `steady` that of the beat
    that repeats for ever. `noise` is a standard deviation, by default 1% of the values' mean size.
    """

    name: str
    periods: Any
    values: Any
    _: dataclasses.KW_ONLY
    pacing: Pacing = dataclasses.field(default_factory=Pacing)
    steady: bool = False
    noise: Any = None

    def __post_init__(self) -> None:
        _store(self, "periods")

    @property
    def usual_noise(self) -> float:
        return _BIOMARKER_NOISE * np.abs(self.values).mean() or 1.0


def _store(record: Trace | Biomarker, axis: str) -> None:
    series = Series(record.name, getattr(record, axis), record.values)
    if not (series.x.size and np.isfinite(series.x).all()):
        raise InputError(f"{record.name}: {axis} must hold at least one number, and only finite ones.")
    if not isinstance(record.pacing, Pacing):
        raise InputError(f"{record.name}: pacing must be a Pacing, such as Pacing(period=1.0, beats=10).")
    object.__setattr__(record, axis, series.x)
    object.__setattr__(record, "values", series.y)
    noise = np.array(record.usual_noise if record.noise is None else record.noise, dtype=float)
    if noise.shape not in ((), series.y.shape) or not np.all((noise > 0) & np.isfinite(noise)):
        raise InputError(f"{record.name}: noise must be a number above 0, or one for each value.")
    object.__setattr__(record, "noise", noise)
