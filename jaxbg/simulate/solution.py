"""The result of `simulate`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.files import PathLike
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model
from jaxbg.reduce.reduced import Form, Reduced, reduced
from jaxbg.simulate.biomarkers import Beats
from jaxbg.simulate.changes import Change
from jaxbg.simulate.record import Record
from jaxbg.solve.expression import Expr
from jaxbg.solve.program import AnyArray, namespace
from jaxbg.solve.sampling import unpack
from jaxbg.solve.settle import settle

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_RATES = ("flux:", "current:", "supply:")
# What each status means, by its code.
STATUSES = (
    "ok",
    "the step limit was reached",
    "the step size fell to nothing, or the equations gave no finite value",
    "a value or a protocol setting is negative or not finite",
)


class Solution(Record):
    """Traces by name at the times `t`, and the biomarkers of each beat.

    `run["V"]` is in mV, `run["Ki"]` in mM, `run.flux(name)` in fmol/s and `run.current(name)` in pA, outward
    positive; `run.unit(name)` tells. From a failure on, everything is NaN and `status` is not 0.
    """

    model: BaseModel  # as the run began
    t: AnyArray  # s
    sample_beat: AnyArray  # the number of the beat that each sample lies in
    samples: AnyArray  # in the solver's layout
    sample_ok: AnyArray
    paced: Beats | None
    status: AnyArray  # an index into STATUSES
    steps: AnyArray  # for each beat, rejected ones included
    last_state: AnyArray  # of the reduced system; after a failure, the last good one
    last_time: AnyArray  # s
    carried: AnyArray
    pause: AnyArray | None  # until the next stimulus
    form: Form = eqx.field(static=True)
    changes: tuple[Change, ...] = ()
    # With changes: the model's values from the start and from each change on, and each sample's row in them.
    stage_values: AnyArray | None = None
    sample_stage: AnyArray | None = None

    @property
    def ok(self) -> AnyArray:
        return self.status == 0

    @property
    def beats(self) -> Beats:
        if self.paced is None:
            raise InputError("This run was not paced, so it has no beats. Use Pacing as the protocol.")
        return self.paced

    @property
    def names(self) -> tuple[str, ...]:
        """Everything that `run[name]` gives."""
        return tuple(self.reduced.equations.outputs)

    @property
    def reduced(self) -> Reduced:
        return reduced(self.model.structure, self.form)

    @property
    def end(self) -> BaseModel:
        """The model that starts where this run ended, with any timed changes made."""
        values = self.reduced.restarted(self._last_values, self.last_state)
        return self.model.with_values(_unless_failed(values, self.ok))

    @property
    def final(self) -> dict[str, AnyArray]:
        """The last value of each species or state."""
        names = [name for name in self.names if not name.startswith(_RATES)]
        values = self.reduced.evaluate(self._expressions(names), self._last_values, self.last_state)
        values = _unless_failed(values, self.ok)
        return {name: values[..., index] for index, name in enumerate(names)}

    def unit(self, name: str) -> str:
        self._expressions([name])
        return self.reduced.equations.outputs[name].unit

    def __getitem__(self, name: str) -> AnyArray:
        return self.traces([name])[name]

    def flux(self, reaction: str) -> AnyArray:
        return self._rate("flux:", "reaction", reaction)

    def current(self, component: str) -> AnyArray:
        """Of a channel, one of its pores ("LCC.Ca"), a transporter, all "gating", or the "stimulus"."""
        return self._rate("current:", "current", component)

    def supply(self, chemostat: str) -> AnyArray:
        """The flux from outside the model that holds a chemostat constant."""
        return self._rate("supply:", "chemostat", chemostat)

    def traces(self, names: Iterable[str] | None = None) -> dict[str, AnyArray]:
        """Several traces, or all, for the work of one."""
        names = list(self.names if names is None else names)
        table = self.evaluate(self._expressions(names), settled=any(name.startswith(_RATES) for name in names))
        return {name: table[..., index] for index, name in enumerate(names)}

    def evaluate(self, expressions: tuple[Expr, ...], settled: bool) -> AnyArray:
        """Expressions of the reduced system at each sample. Fluxes and affinities need `settled` states."""
        xp = namespace(self)
        carried, samples = xp.asarray(self.carried)[..., None], xp.asarray(self.samples)
        if self.stage_values is None:
            values, stage = xp.asarray(self.model.values)[..., None, :], None
        else:
            values, stage = xp.asarray(self.stage_values), xp.asarray(self.sample_stage)
        y = unpack(samples).y
        if settled and isinstance(self.model, Model) and samples.size:
            constants = self.reduced.start(values, carried).constants
            # A solution that came out of vmap has leading axes.
            members = [
                _settled(self.reduced, samples[at], constants[at], None if stage is None else stage[at])
                for at in np.ndindex(samples.shape[:-2])
            ]
            y = xp.stack(members).reshape(y.shape)
        if stage is not None:
            values = xp.take_along_axis(values, stage[..., None], axis=-2)
        table = self.reduced.evaluate(expressions, values, y, unpack(samples).drive, carried)
        return _unless_failed(table, self.sample_ok)

    def sliced(self, rows: slice) -> "Solution":
        """The same run with only some of its samples."""
        sampled = {name: getattr(self, name) for name in ("t", "sample_beat", "sample_ok", "sample_stage")}
        cut = {name: array[..., rows] for name, array in sampled.items() if array is not None}
        return self._unchecked(**vars(self) | cut | {"samples": self.samples[..., rows, :]})

    def to_dataframe(self, names: Iterable[str] | None = None) -> "pd.DataFrame":
        """The traces, with each column's unit in its name. For the biomarkers, use `beats.to_dataframe()`."""
        from jaxbg.simulate.results import traces_table

        return traces_table(self, names)

    def to_xarray(self, names: Iterable[str] | None = None) -> "xr.Dataset":
        """The traces over `time`, the biomarkers over `beat`, and the model's values."""
        from jaxbg.simulate.results import dataset

        return dataset(self, names)

    def save(self, path: PathLike) -> None:
        """Write everything as netCDF (.nc), or the traces as CSV (.csv)."""
        from jaxbg.simulate.results import save

        save(self, Path(path))

    def plot(self) -> "Figure":
        """The voltage, the currents and calcium; or without a membrane, the species."""
        from jaxbg.report.traces import plot_solution

        return plot_solution(self)

    @property
    def _last_values(self) -> AnyArray:
        return self.model.values if self.stage_values is None else self.stage_values[..., -1, :]

    def _expressions(self, names: Iterable[str]) -> tuple[Expr, ...]:
        outputs = self.reduced.equations.outputs
        for name in names:
            if name not in outputs:
                raise unknown_name("output", name, outputs)
        return tuple(outputs[name].expression for name in names)

    def _rate(self, prefix: str, kind: str, name: str) -> AnyArray:
        known = [output.removeprefix(prefix) for output in self.names if output.startswith(prefix)]
        if name not in known:
            raise unknown_name(kind, name, known)
        return self[prefix + name]


def _settled(equations: Reduced, samples: AnyArray, constants: AnyArray, stage: AnyArray | None) -> AnyArray:
    """`constants` has a row for each stage."""
    if stage is None:
        return settle(equations.system, samples, constants[0])
    if namespace(samples, constants, stage) is not np:
        return settle(equations.system, samples, constants[stage])
    y = np.empty_like(unpack(samples).y)
    for row in np.unique(stage):
        y[stage == row] = settle(equations.system, samples[stage == row], constants[row])
    return y


def _unless_failed(table: AnyArray, ok: Any) -> AnyArray:
    xp = namespace(table, ok)
    return xp.where(xp.asarray(ok)[..., None], table, np.nan)
