"""What is measured of a channel: recordings under a voltage clamp, and curves against the voltage."""

import dataclasses
from typing import Any

import numpy as np

from jaxbg.errors import InputError, unknown_name

CURRENT_UNITS = ("nA", "A/F")
CURVE_KINDS = ("steady_state", "time_constant", "current")
MAX_SAMPLES = 2_000_000
HIGHEST_VOLTAGE = 500.0  # mV; no membrane holds more
_SMALLEST_STEP = 2.0  # mV
_WIDEST_EDGE = 3  # samples, over which a filter may spread a step
_QUIET = 0.05  # of a step: the most that the voltage moves in the sample before it and in the one after


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """A current under a voltage clamp: `time` in s, `voltage` in mV, and `current`, outward when positive.

    The `unit` is "nA" or "A/F". `sweep` labels each sample, if there are several sweeps one after another.
    The channel begins each sweep in its steady state at that sweep's first voltage.
    """

    time: Any
    voltage: Any
    current: Any
    _: dataclasses.KW_ONLY
    sweep: Any = None
    unit: str = "nA"
    name: str = "recording"
    notes: tuple[str, ...] = ()  # what its reader had to assume

    def __post_init__(self) -> None:
        _store_columns(self, "sample", ("time", "voltage", "current"))
        if not 2 <= len(self.time) <= MAX_SAMPLES:
            raise InputError(f"{self.name} must have from 2 to {MAX_SAMPLES:,} samples, not {len(self.time):,}.")
        sweep = np.zeros(len(self.time), int) if self.sweep is None else np.asarray(self.sweep)
        if sweep.shape != self.time.shape:
            raise InputError(f"{self.name}: sweep must hold a label for each of the {len(self.time)} samples.")
        object.__setattr__(self, "sweep", sweep)
        if (late := np.flatnonzero((np.diff(self.time) <= 0) & ~self.new_sweeps) + 1).size:
            now, before = self.time[late[0]], self.time[late[0] - 1]
            cause = "is repeated" if now == before else f"comes after {before:g} s"
            raise InputError(
                f"{self.name}, sample {late[0] + 1}: the time {now:g} s {cause}. It must rise within a sweep."
            )

    @property
    def new_sweeps(self) -> np.ndarray:
        """For each sample but the first, whether it begins a sweep."""
        return self.sweep[1:] != self.sweep[:-1]

    @property
    def elapsed(self) -> np.ndarray:
        """The time in s, with the sweeps end to end."""
        intervals = np.diff(self.time)
        usual = np.median(intervals[~self.new_sweeps]) if not self.new_sweeps.all() else 1.0
        return self.time[0] + np.append(0.0, np.cumsum(np.where(self.new_sweeps, usual, intervals)))

    @property
    def steps(self) -> np.ndarray:
        """The first sample of each voltage step: a jump within three samples, with calm before and after it.

        A ramp, a sine wave and a finely sampled upstroke have no such calm.
        """
        moves = np.where(self.new_sweeps, 0.0, np.diff(self.voltage))
        noise = 4 * np.median(np.abs(np.diff(moves))) if len(moves) > 100 else 0.0
        padded = np.concatenate([[0.0], moves, np.zeros(_WIDEST_EDGE)])
        found = np.zeros(len(moves), bool)
        for width in range(1, _WIDEST_EDGE + 1):
            before, *edge, after = (padded[shift : shift + len(moves)] for shift in range(width + 2))
            jump = np.sum(edge, axis=0)
            calm = _QUIET * np.abs(jump) + noise
            found |= (
                (np.abs(jump) >= _SMALLEST_STEP + 2 * noise)
                & (np.min(np.sign(jump) * edge, axis=0) > calm)
                & (np.maximum(np.abs(before), np.abs(after)) <= calm)
            )
        return np.flatnonzero(found) + 1

    def kept(self, blank: float) -> np.ndarray:
        """Whether each sample lies outside the `blank` seconds after a step, which hold its spike."""
        if not 0 <= blank < np.inf:
            raise InputError(f"The time to blank after each step is {blank} s, but must be 0 or more.")
        kept, elapsed = np.ones(len(self.time), bool), self.elapsed
        ends = np.append(np.flatnonzero(self.new_sweeps) + 1, len(kept))
        for step in self.steps:
            last = np.searchsorted(elapsed, elapsed[step] + blank * (1 - 1e-3))  # times are often rounded
            kept[step : min(last, ends[np.searchsorted(ends, step, side="right")])] = False
        return kept


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """`values` against `voltage` in mV. The `kind` is one of:

    - "steady_state": the open fraction of one copy of `gate`, or with no gate that of the whole channel;
    - "time_constant": the slowest of `gate`, in s;
    - "current": the channel's steady current, in `unit`.
    """

    kind: str
    voltage: Any
    values: Any
    _: dataclasses.KW_ONLY
    gate: str | None = None
    unit: str = "nA"
    name: str = ""

    def __post_init__(self) -> None:
        if self.kind not in CURVE_KINDS:
            raise unknown_name("kind of curve", self.kind, CURVE_KINDS)
        if not self.name:
            object.__setattr__(self, "name", f"{self.gate or ''} {self.kind.replace('_', ' ')}".strip())
        _store_columns(self, "point", ("voltage", "values"))
        if not len(self.values):
            raise InputError(f"{self.name} has no points.")
        if fault := implausible(self.kind, self.values):
            raise InputError(f"{self.name}, point {fault[0] + 1}: {fault[1]}")


def implausible(kind: str, values: np.ndarray) -> tuple[int, str] | None:
    """The first value that no channel could give, and why."""
    if kind == "voltage":
        bad, cause = np.abs(values) > HIGHEST_VOLTAGE, "mV is more than a membrane holds. Check the unit."
    elif kind == "time_constant":
        bad, cause = values <= 0, "s is not above 0, as a time constant must be."
    elif kind == "steady_state":
        # Normalised measurements overshoot a little.
        bad, cause = np.abs(values - 0.5) > 1, "is far outside 0 to 1. Give a fraction, or % as its unit."
    else:
        return None
    return (int(np.argmax(bad)), f"{values[np.argmax(bad)]:g} {cause}") if bad.any() else None


def _store_columns(record: Recording | Curve, row: str, fields: tuple[str, ...]) -> None:
    if record.unit not in CURRENT_UNITS:
        raise unknown_name("unit of current", record.unit, CURRENT_UNITS, record.name)
    for field in fields:
        column = np.array(getattr(record, field), dtype=float, ndmin=1)
        if column.ndim != 1 or column.shape != np.shape(np.atleast_1d(getattr(record, fields[0]))):
            raise InputError(f"{record.name}: {', '.join(fields)} must be flat lists of one length.")
        if (bad := np.flatnonzero(~np.isfinite(column))).size:
            raise InputError(f"{record.name}, {row} {bad[0] + 1}: {field} is {column[bad[0]]}, not a finite number.")
        object.__setattr__(record, field, column)
    if fault := implausible("voltage", record.voltage):
        raise InputError(f"{record.name}, {row} {fault[0] + 1}: {fault[1]}")
