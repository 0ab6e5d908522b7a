"""The biomarkers of each beat."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxbg.errors import unknown_name
from jaxbg.reduce.reduced import Reduced
from jaxbg.simulate.record import Record
from jaxbg.solve import landmarks
from jaxbg.solve.program import AnyArray, namespace
from jaxbg.solve.run import Run
from jaxbg.solve.window import Status

if TYPE_CHECKING:
    import pandas as pd

REPOLARISATION = 0.9
# An action potential peaks above this, and rises by more than the 30 mV that the paper's pulse gives alone.
_LOWEST_PEAK, _LEAST_RISE = -20.0, 35.0  # mV

# Why a beat has no APD90, by its code.
REASONS = (
    None,
    f"the stimulus did not set off an action potential (a rise of {_LEAST_RISE:g} mV, to above {_LOWEST_PEAK:g} mV)",
    "the cell had not repolarised by the end of the beat",
    "the run had failed",
)
# Scripts may rely on these keys, so a model without such a species reports them as missing.
STANDARD_KEYS = ("apd90_ms", "v_dia_mV", "v_peak_mV", "ca_peak_uM", "Ki_mM", "Nai_mM", "Ke_mM", "Nae_mM")


class Beats(Record):
    """An array over the beats for each biomarker. `beats[-1]` is one beat, and `beats["Ki_mM"]` one column.

    APD90 is NaN where there is none, and `reasons` says why. `concentrations` are at each beat's end.
    """

    number: AnyArray  # from 1
    apd90: AnyArray  # ms
    v_dia: AnyArray  # mV
    v_peak: AnyArray  # mV
    ca_peak: AnyArray  # uM
    concentrations: AnyArray  # mM, on the last axis
    reason_code: AnyArray
    concentration_keys: tuple[str, ...] = eqx.field(static=True)
    baseline: str = eqx.field(static=True)

    @property
    def columns(self) -> dict[str, AnyArray]:
        """Each biomarker by a key that ends in its unit."""
        measured = dict(zip(STANDARD_KEYS, (self.apd90, self.v_dia, self.v_peak, self.ca_peak), strict=False))
        measured |= {key: self.concentrations[..., index] for index, key in enumerate(self.concentration_keys)}
        return {key: measured[key] for key in STANDARD_KEYS if key in measured} | measured

    @property
    def reasons(self) -> Any:
        return np.array(REASONS, dtype=object)[np.asarray(self.reason_code)]

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return jax.tree.map(lambda array: array[key], self)
        if key not in self.columns:
            raise unknown_name("biomarker", key, self.columns)
        return self.columns[key]

    def to_dataframe(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.records())

    def records(self) -> list[dict[str, Any]]:
        """A dict of plain numbers for each beat."""
        columns = {"beat": self.number, **dict.fromkeys(STANDARD_KEYS, np.nan), **self.columns}
        columns["apd90_missing"] = np.asarray(self.reasons, dtype=object)
        rows = zip(
            *(np.broadcast_to(c, np.shape(self.number)).ravel().tolist() for c in columns.values()),
            strict=True,
        )
        return [dict(zip(columns, row, strict=True)) for row in rows]


def beats_of(values: AnyArray, baseline: str, equations: Reduced, run: Run, first: AnyArray) -> Beats:
    """The biomarkers of a run's windows, numbered from `first`. `values` may have a row for each."""
    described = equations.equations
    expressions = [described.outputs[name].expression for name in described.reported.values()]
    calcium = run.marks[:, landmarks.SECOND_PEAK] if described.calcium is not None else np.nan
    if described.fixed_calcium is not None:
        expressions.append(described.fixed_calcium)
    table = equations.evaluate(tuple(expressions), values, run.endings.y)
    if described.fixed_calcium is not None:
        calcium = table[:, -1]
    concentrations = {key: table[:, index] for index, key in enumerate(described.reported)}
    ok = run.endings.status == int(Status.OK)
    return measure_beats(run.marks, calcium, concentrations, ok, first, baseline)


def measure_beats(
    marks: AnyArray,
    calcium: AnyArray,
    concentrations: Mapping[str, AnyArray],
    ok: AnyArray,
    first: AnyArray,
    baseline: str,
) -> Beats:
    """From the solver's landmarks of the voltage, and each beat's peak of calcium in mM."""
    xp = namespace(marks, calcium, concentrations, ok, first)
    onset, peak, last = (marks[:, index] for index in (landmarks.ONSET, landmarks.PEAK, landmarks.LAST))
    fired = (peak > _LOWEST_PEAK) & (peak - onset > _LEAST_RISE)
    # The voltage at the end is no baseline unless the cell has come back to about where it began.
    returned = (last < peak - REPOLARISATION * (peak - onset)) | (baseline != "end")
    code = xp.where(ok, xp.where(fired, xp.where((marks[:, landmarks.HAS_FALLEN] > 0) & returned, 0, 2), 1), 3)
    table = xp.array([*concentrations.values()]).T if concentrations else xp.zeros((len(ok), 0))
    return Beats._unchecked(
        number=first + np.arange(len(ok)),
        apd90=xp.where(code == 0, 1e3 * marks[:, landmarks.FALL_TIME], np.nan),
        v_dia=xp.where(ok, onset, np.nan),
        v_peak=xp.where(ok, peak, np.nan),
        ca_peak=xp.where(ok, 1e3 * calcium, np.nan),
        concentrations=xp.where(ok[:, None], table, np.nan),
        reason_code=code,
        concentration_keys=tuple(concentrations),
        baseline=baseline,
    )
