"""The result of `steady_state`."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbg.analysis.pacings import repaced
from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.reduce.reduced import Form, reduced
from jaxbg.simulate import solution
from jaxbg.simulate.api import simulate
from jaxbg.simulate.biomarkers import Beats
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.record import Record
from jaxbg.simulate.solution import Solution
from jaxbg.solve.implicit import Notes
from jaxbg.solve.program import AnyArray, is_traced, namespace

# What each status means, by its code. The first are those of a run.
STATUSES = (
    *solution.STATUSES,
    "it did not settle",
    "its state of rest is unstable",
    "the stimulus breaks a conservation law, so it drifts",
    "these values change the model's conservation laws, which can be found only outside jit and vmap",
)
_SMALLEST_MULTIPLIER = 1e-3  # that the search resolves
_RATES = ("flux:", "current:", "supply:")


class SteadyState(Record):
    """A paced model's repeating cycle of beats, or an unpaced model's state of rest.

    `steady["apd90_ms"]` is a biomarker of the cycle's first beat, which is the one with the largest upstroke.
    `steady["Nai"]` is a species or another output where that beat's window opens. After a failure everything
    is NaN and `status` is not 0.
    """

    start: BaseModel  # that the search began from
    pacing: Pacing | None  # one beat, timed so that it goes on from `model`
    state: AnyArray  # of the reduced system
    cycle: Beats | None  # with NaN for the beats past `period_beats`
    notes: Notes
    rtol: AnyArray
    solver: Any = eqx.field(static=True)
    form: Form = eqx.field(static=True)

    @property
    def status(self) -> AnyArray:
        """An index into STATUSES."""
        return self.notes.status

    @property
    def ok(self) -> AnyArray:
        return self.status == 0

    @property
    def reason(self) -> Any:
        """The status in words."""
        return np.array(STATUSES, dtype=object)[np.asarray(self.status)]

    @property
    def model(self) -> BaseModel:
        """The model that starts in the steady state."""
        values = reduced(self.start.structure, self.form).restarted(self.start.values, self.state)
        return self.start.with_values(self._unless_failed(values))

    @property
    def period_beats(self) -> AnyArray:
        """After how many beats the cycle repeats: 2 for alternans, and 0 at rest or after a failure."""
        return self.notes.period * self.ok

    @property
    def beats(self) -> Beats:
        """The cycle. Under a transformation it has `max_period_beats` beats, with NaN past its end."""
        return self._cycle[: max(1, int(self.period_beats))] if self._is_plain else self._cycle

    @property
    def beat(self) -> Beats:
        """The cycle's first beat."""
        axis = np.ndim(self.status)
        return jax.tree.map(lambda column: column[(*axis * (slice(None),), 0)], self._cycle)

    @property
    def apd90(self) -> AnyArray:
        return self.beat.apd90

    @property
    def v_dia(self) -> AnyArray:
        return self.beat.v_dia

    @property
    def v_peak(self) -> AnyArray:
        return self.beat.v_peak

    @property
    def ca_peak(self) -> AnyArray:
        return self.beat.ca_peak

    @property
    def multipliers(self) -> AnyArray:
        """The largest Floquet multipliers of the cycle, as complex numbers. They are not differentiated.

        The conserved moieties' multipliers of 1 are left out. So are those below 0.001, which under a
        transformation are 0.
        """
        modes = self.notes.modes if self.cycle is not None else self._cycle
        modes = self._unless_failed(modes * (abs(modes) >= _SMALLEST_MULTIPLIER))
        return modes[: max(1, np.count_nonzero(modes))] if self._is_plain else modes

    @property
    def slowest_time_constant(self) -> AnyArray:
        """In s, in which the slowest disturbance falls by a factor of e. It is not differentiated."""
        xp, modes = namespace(self), self._unless_failed(self.notes.modes)
        with np.errstate(all="ignore"):
            if self.pacing is None:
                return xp.max(xp.where(modes == 0, 0, abs(modes) ** 2 / modes.real), axis=-1)
            period = jax.lax.stop_gradient(self.pacing.resolved(self.start).period)
            return -self.notes.period * xp.asarray(period) / xp.log(abs(modes[..., 0]))

    @property
    def final(self) -> dict[str, AnyArray]:
        """The value of each species or state, as `Solution.final` has it."""
        return self._outputs([name for name in self._names if not name.startswith(_RATES)])

    def __getitem__(self, name: str) -> AnyArray:
        biomarkers = {} if self.cycle is None else self.beat.columns
        if name not in biomarkers and name not in self._names:
            raise unknown_name("biomarker or output", name, [*biomarkers, *self._names])
        return biomarkers[name] if name in biomarkers else self._outputs([name])[name]

    def unit(self, name: str) -> str:
        self[name]
        outputs = reduced(self.start.structure, self.form).equations.outputs
        return outputs[name].unit if name in outputs else name.rsplit("_", 1)[-1]

    def simulate(self, beats: int | None = None, **options: Any) -> Solution:
        """Run on from the steady state, with traces: by default one cycle, or under jit or vmap one beat."""
        beats = beats or (1 if is_traced(self.status) else len(self.beats))
        same = {
            "solver": self.solver,
            "rtol": self.rtol,
            "lump": self.form.lump,
            "voltage": self.form.voltage,
        }
        pacing = repaced(self.pacing or self._cycle, beats=beats)
        return simulate(self.model, pacing, **{"traces": "all", **same, **options})

    @property
    def _cycle(self) -> Any:
        if self.cycle is None:
            raise InputError("This steady state is not paced, so it has no beats. Use Pacing as the protocol.")
        return self.cycle

    @property
    def _is_plain(self) -> bool:
        return not is_traced(self.status) and np.ndim(self.status) == 0

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(reduced(self.start.structure, self.form).equations.outputs)

    def _outputs(self, names: list[str]) -> dict[str, AnyArray]:
        equations = reduced(self.start.structure, self.form)
        expressions = tuple(equations.equations.outputs[name].expression for name in names)
        table = self._unless_failed(equations.evaluate(expressions, self.start.values, self.state))
        return {name: table[..., index] for index, name in enumerate(names)}

    def _unless_failed(self, table: AnyArray) -> AnyArray:
        xp = namespace(table, self.status)
        return xp.where(xp.asarray(self.ok)[..., None], table, np.nan)
