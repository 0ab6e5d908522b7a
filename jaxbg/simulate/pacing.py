"""Pacing: a rectangular pulse once a beat."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.simulate.protocol import STIMULI, Protocol, Schedule, setting
from jaxbg.solve.program import AnyArray, is_traced, namespace

BASELINES = ("end", "diastolic")
MAX_BEATS = 1_000_000
# At short periods a beat's window opens closer to its pulse, to leave this long for the action potential.
_ROOM_AFTER_PULSE = 0.65  # s
_UPSTROKE = 1e-3  # s
# The default samples, as fractions of the way through the time before the pulse, the pulse, and the rest.
_BEFORE, _DURING, _AFTER = np.arange(30) / 30, np.arange(20) / 20, np.linspace(0, 1, 751)


class Pacing(Protocol):
    """`beats` pulses, `period` seconds apart. A list of periods gives the time from each pulse to the next.

    What is left out comes from the model's own stimulus: the `amplitude` (A/F, depolarising), the `duration`
    (s), the `start` of the first pulse (s), and APD90's `baseline`, which is the voltage at the beat's "end"
    or the "diastolic" one before its pulse. A conservative `stimulus` moves the model's carrier ion with its
    charge.
    """

    period: AnyArray | None
    amplitude: AnyArray | None
    duration: AnyArray | None
    start: AnyArray | None
    beats: int = eqx.field(static=True)
    stimulus: str = eqx.field(static=True)
    baseline: str | None = eqx.field(static=True)

    def __init__(
        self,
        period: Any = None,
        beats: int | None = None,
        *,
        amplitude: Any = None,
        duration: Any = None,
        start: Any = None,
        stimulus: str = "conservative",
        baseline: str | None = None,
    ) -> None:
        self.period = setting("The period", period, "s", "positive")
        self.amplitude = setting("The stimulus amplitude", amplitude, "A/F", "real")
        self.duration = setting("The stimulus duration", duration, "s", "positive")
        self.start = setting("The stimulus start", start, "s", "nonnegative")
        listed = np.shape(self.period)
        beats = (listed[0] if listed else 1) if beats is None else beats
        if not isinstance(beats, int | np.integer) or not 1 <= beats <= MAX_BEATS:
            raise InputError(f"The number of beats is {beats}, but must be a whole number from 1 to {MAX_BEATS:,}.")
        if listed not in ((), (beats,)):
            raise InputError(f"There are {listed[0]} periods for {beats} beats. Give one period, or one for each beat.")
        if stimulus not in STIMULI:
            raise unknown_name("stimulus", stimulus, STIMULI)
        if baseline not in (None, *BASELINES):
            raise unknown_name("baseline", baseline, BASELINES)
        self.beats, self.stimulus, self.baseline = int(beats), stimulus, baseline

    def resolved(self, model: BaseModel) -> Stimulus:
        """The model's stimulus, with this protocol's settings in place of its own."""
        own = model.structure.stimulus
        if own is None:
            if self.amplitude is None or self.duration is None:
                raise InputError(
                    f"{model.name} has no stimulus of its own. Run it unpaced (--duration), or give the "
                    "pulse's amplitude and duration (--stimulus-amplitude, --stimulus-duration)."
                )
            own = Stimulus(0.0, 0.0)
        given = {name: getattr(self, name) for name in ("period", "amplitude", "duration", "start", "baseline")}
        return own._replace(**{name: value for name, value in given.items() if value is not None})

    def schedule(self, model: BaseModel, pause: AnyArray | None = None) -> Schedule:
        pulse = self.resolved(model)
        xp = namespace(self, pause)
        zeros = np.zeros(self.beats)
        periods = pulse.period + zeros
        if not is_traced(periods, pulse.duration) and periods.min() < pulse.duration:
            raise InputError(
                f"The period, {np.min(pulse.period):g} s, is shorter than the stimulus, "
                f"{pulse.duration:g} s. Periods are in seconds: give a longer one."
            )
        spare = periods - pulse.duration - _ROOM_AFTER_PULSE
        pauses = xp.where(spare < pulse.start, xp.where(spare > 0, spare, 0.0), pulse.start)
        before = xp.concatenate([xp.reshape(pulse.start if pause is None else pause, (1,)), pauses[:-1]])
        durations = xp.array([before, pulse.duration + zeros, periods - pulse.duration - pauses]).T
        segments = durations[..., None] * np.array([1.0, 0, 0]) + pulse.amplitude * np.diag([0, 1.0, 0])
        return Schedule(segments, float(self.stimulus == "conservative"), float(pulse.baseline == "end"), pauses[-1])

    def default_times(self, segments: AnyArray) -> AnyArray:
        """Sparse before the pulse, 10 us apart in the upstroke, and 2 ms apart in the repolarisation."""
        xp = namespace(segments)
        before, pulse, after = (segments[..., index, :1] for index in range(3))
        stretched = _UPSTROKE * xp.sinh(_AFTER * xp.arcsinh(after / _UPSTROKE))
        parts = [before * _BEFORE, before + pulse * _DURING, before + pulse + stretched]
        return xp.concatenate(parts, axis=-1)
