"""Voltage and current clamps: lists of steps, and recorded waveforms."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model
from jaxbg.simulate.protocol import STIMULI, Protocol, Schedule, setting
from jaxbg.solve.program import AnyArray, is_traced, namespace

MAX_STEPS = 1_000_000
CURRENT_UNITS = ("A/F", "pA")
# The number of segments is compiled in, so it is rounded up to one of these, or past them to a power of two.
_SIZES = (16, 128, 1024)
_BEAT = 3  # segments; a current clamp this short shares the kernel of pacing
_SAMPLES_IN_A_STEP, _MOST_SAMPLES = 300, 20_000
_FASTEST = 1e-4  # s, the time over which the samples after a jump are evenly spaced


class _Clamp(Protocol):
    durations: AnyArray  # s
    is_waveform: bool = eqx.field(static=True)

    def default_times(self, segments: AnyArray) -> AnyArray:
        """A waveform's own times; otherwise denser after each jump, and up to the moment before the next."""
        xp = namespace(self.durations)
        durations = xp.asarray(self.durations)
        edges = xp.concatenate([np.zeros(1), xp.cumsum(durations)])
        count = min(_SAMPLES_IN_A_STEP, _MOST_SAMPLES // len(durations))
        if self.is_waveform or count < 3:
            return edges
        stretch = np.linspace(0, 1 - 1e-7, count - count // 3) * xp.arcsinh(durations[:, None] / _FASTEST)
        even = durations[:, None] * np.linspace(0, 1, count // 3 + 2)[1:-1]
        within = xp.sort(xp.concatenate([_FASTEST * xp.sinh(stretch), even], axis=1), axis=1)
        return xp.concatenate([(edges[:-1, None] + within).ravel(), edges[-1:]])

    def _schedule(self, drives: AnyArray, levels: AnyArray, last_level: AnyArray) -> AnyArray:
        xp = namespace(self, drives)
        segments = xp.stack([self.durations, drives, levels], axis=1)
        if self.is_waveform and xp is np:
            segments = _joined(segments, self.clamps_voltage)
        sizes = _SIZES if self.clamps_voltage else (_BEAT, *_SIZES)
        count = len(segments)
        size = next((size for size in sizes if size >= count), 1 << (count - 1).bit_length())
        empty = xp.broadcast_to(last_level * np.array([0.0, 0.0, 1.0]), (size - count, 3))
        return xp.concatenate([segments, empty])[None]


class VoltageClamp(_Clamp):
    """Sets the voltage. Each of `steps` is (seconds, mV), or for a ramp (seconds, first mV, last mV).

    At the instant of a jump the new voltage holds. The electrode supplies the charge, and moves no ion.
    """

    clamps_voltage: ClassVar[bool] = True
    first: AnyArray  # mV, as each step begins
    last: AnyArray  # mV, as it ends

    def __init__(self, steps: Any, *, is_waveform: bool = False) -> None:
        columns = _columns(steps, (2, 3), "(seconds, mV), or (seconds, first mV, last mV) for a ramp")
        self.durations = _durations(columns[0])
        self.first, self.last = (setting("A clamp's voltage", column, "mV", "real") for column in columns[1:])
        self.is_waveform = is_waveform

    @classmethod
    def waveform(cls, times: Any, voltages: Any) -> "VoltageClamp":
        """Straight lines between recorded points, in s and mV. A time that is given twice makes a jump.

        The run's time 0 is the first of `times`.
        """
        durations, levels = _recording(times, setting("A clamp's voltage", voltages, "mV", "real"))
        steps = namespace(durations, levels).stack([durations, levels[:-1], levels[1:]], axis=1)
        return cls(steps, is_waveform=True)

    def schedule(self, model: BaseModel, pause: AnyArray | None = None) -> Schedule:
        xp = namespace(self)
        slopes = (self.last - self.first) / xp.where(self.durations > 0, self.durations, np.inf)
        return Schedule(self._schedule(slopes, self.first, self.last[-1]))


class CurrentClamp(_Clamp):
    """Injects current, depolarising when positive. Each of `steps` is (seconds, amplitude).

    The `unit` is "A/F", or "pA" for a bond graph. A conservative `stimulus` moves the model's carrier ion
    with its charge, as in `Pacing`.
    """

    amplitudes: AnyArray
    unit: str = eqx.field(static=True)
    stimulus: str = eqx.field(static=True)

    def __init__(
        self, steps: Any, *, unit: str = "A/F", stimulus: str = "conservative", is_waveform: bool = False
    ) -> None:
        if unit not in CURRENT_UNITS:
            raise unknown_name("unit of current", unit, CURRENT_UNITS)
        if stimulus not in STIMULI:
            raise unknown_name("stimulus", stimulus, STIMULI)
        columns = _columns(steps, (2,), f"(seconds, {unit}). For a ramp, use CurrentClamp.waveform")
        self.durations = _durations(columns[0])
        self.amplitudes = setting("A clamp's current", columns[1], unit, "real")
        self.unit, self.stimulus, self.is_waveform = unit, stimulus, is_waveform

    @classmethod
    def waveform(
        cls, times: Any, currents: Any, *, unit: str = "A/F", stimulus: str = "conservative"
    ) -> "CurrentClamp":
        """Each current is held until the next time, as an amplifier plays it. The last time ends the run."""
        durations, levels = _recording(times, setting("A clamp's current", currents, unit, "real"))
        steps = namespace(durations, levels).stack([durations, levels[:-1]], axis=1)
        return cls(steps, unit=unit, stimulus=stimulus, is_waveform=True)

    def schedule(self, model: BaseModel, pause: AnyArray | None = None) -> Schedule:
        drives = self.amplitudes
        if self.unit == "pA":
            if not (isinstance(model, Model) and model.structure.has_membrane):
                raise InputError(
                    f"The capacitance of {model.name} is not known, so a current in pA means nothing to it. "
                    "Give the current in A/F."
                )
            drives = 1e3 * drives / model["Cm"]
        segments = self._schedule(drives, np.zeros(np.shape(drives)), 0.0)
        return Schedule(segments, float(self.stimulus == "conservative"))


def _columns(steps: Any, widths: tuple[int, ...], form: str) -> list[Any]:
    """The durations, the first levels and the last levels."""
    count = len(steps) if isinstance(steps, list | tuple) or np.ndim(steps) > 0 else 0
    if count > MAX_STEPS:
        raise InputError(
            f"A clamp can have at most {MAX_STEPS:,} steps or points, and this has {count:,}. Thin it, or "
            "run it in pieces that go on from each other with start=."
        )
    if count and hasattr(steps, "shape"):
        if steps.ndim == 2 and steps.shape[1] in widths:
            table = namespace(steps).asarray(steps)
            return [table[:, column] for column in (0, 1, -1)]
    elif count and all(_is_step(step, widths) for step in steps):
        return [[step[column] for step in steps] for column in (0, 1, -1)]
    raise InputError(f"A clamp takes a list of steps, each of which is {form}.")


def _is_step(step: Any, widths: tuple[int, ...]) -> bool:
    is_row = isinstance(step, list | tuple) or np.ndim(step) == 1
    return is_row and len(step) in widths and not any(np.ndim(number) for number in step)


def _durations(column: Any) -> AnyArray:
    durations = setting("The duration of a step", column, "s", "nonnegative")
    if not is_traced(durations) and not np.any(durations):
        raise InputError("The clamp lasts no time at all. Give its steps their durations, in seconds.")
    return durations


def _recording(times: Any, levels: AnyArray) -> tuple[AnyArray, AnyArray]:
    times = setting("A waveform's time", times, "s", "real")
    if np.ndim(times) != 1 or np.shape(times) != np.shape(levels) or len(times) < 2:
        raise InputError(
            f"A waveform needs two lists of one length, at least 2, but its times have the shape "
            f"{np.shape(times)} and its values {np.shape(levels)}."
        )
    durations = times[1:] - times[:-1]
    if not is_traced(durations) and np.any(durations < 0):
        point = int(np.argmax(durations < 0)) + 1
        raise InputError(
            f"The waveform's times go backwards at point {point + 1}, from {times[point - 1]:g} to "
            f"{times[point]:g} s. Sort them, or give each sweep a clamp of its own."
        )
    return durations, levels


def _joined(segments: np.ndarray, ramps: bool) -> np.ndarray:
    """A recorded step or ramp as one segment, so that the solver need not stop at each of its points."""
    durations, drives, levels = segments.T
    goes_on = np.isclose(drives[1:], drives[:-1], rtol=1e-10, atol=0)
    if ramps:
        goes_on &= np.abs(levels[:-1] + drives[:-1] * durations[:-1] - levels[1:]) < 1e-10  # mV
    firsts = np.flatnonzero(np.append(True, ~goes_on))
    return np.column_stack([np.add.reduceat(durations, firsts), segments[firsts, 1:]])
