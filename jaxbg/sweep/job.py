"""What a sweep does with each member, and the columns that come of it."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.moieties import moieties
from jaxbg.reduce.equations import CARRIED, DRIVE
from jaxbg.reduce.reduced import Form, Reduced, reduced
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol
from jaxbg.solve.program import Program

# The columns that change the pacing and not the model: each one's keyword of Pacing, and its unit.
PACING_COLUMNS = {
    "period": ("period", "s"),
    "stimulus_amplitude": ("amplitude", "A/F"),
    "stimulus_duration": ("duration", "s"),
}
FINAL, MOIETY, INPUT = "final:", "moiety:", "input:"
_RATES = ("flux:", "current:", "supply:")
_OWN_COLUMNS = (
    *("member", "status", "reason", "moiety_class", "beat", "period_beats"),
    *("apd90_ms", "apd90_missing", "v_dia_mV", "v_peak_mV", "ca_peak_uM"),
)

Columns = dict[str, np.ndarray]


def sweepable(model: BaseModel, protocol: Protocol) -> dict[str, str]:
    """Each name that a sweep can vary, with its unit. Where both have a name, the model's is meant."""
    pacing = PACING_COLUMNS if isinstance(protocol, Pacing) else {}
    return {name: unit for name, (_, unit) in pacing.items()} | {q.name: q.unit for q in model.quantities}


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """Everything but the members' values, which come as rows with a column for each of `names`."""

    model: BaseModel
    protocol: Protocol
    names: tuple[str, ...]
    steady: bool
    solver: Any
    rtol: float
    max_steps: int | None
    form: Form
    lanes: int | None

    def __post_init__(self) -> None:
        known = sweepable(self.model, self.protocol)
        for name in (name for name in self.names if name not in known):
            if name in PACING_COLUMNS:
                raise InputError(f"The column {name!r} changes the pacing, but this sweep is not paced.")
            raise unknown_name("column", name, known)
        if "period" in self.pacing_names and np.ndim(vars(self.protocol)["period"]):
            raise InputError("The pacing has a period for each beat, so the members cannot have their own.")

    @property
    def reduced(self) -> Reduced:
        return reduced(self.model.structure, self.form)

    @property
    def is_paced(self) -> bool:
        return isinstance(self.protocol, Pacing)

    @functools.cached_property
    def pacing_names(self) -> list[str]:
        return [name for name in self.names if name not in self.model.structure.index]

    @property
    def starts(self) -> list[str]:
        """The swept initial values."""
        initial = {quantity.name for quantity in self.model.quantities if quantity.kind == "initial"}
        return [name for name in self.names if name in initial]

    def values(self, rows: np.ndarray) -> np.ndarray:
        """The model's values for each row, unchecked."""
        values = np.tile(self.model.values, (len(rows), 1))
        for name, column in zip(self.names, rows.T, strict=True):
            if name in self.model.structure.index:
                values[:, self.model.structure.index[name]] = column
        return values

    def refusals(self, rows: np.ndarray) -> list[str]:
        """Why the model refuses each row's values, or "". It takes any row between two it takes."""
        try:
            for corner in (rows.min(axis=0), rows.max(axis=0)):
                pairs = zip(self.names, corner.tolist(), strict=True)
                self.model.set({name: value for name, value in pairs if name in self.model.structure.index})
        except InputError as error:
            if len(rows) == 1:
                return [str(error)]
            return self.refusals(rows[: len(rows) // 2]) + self.refusals(rows[len(rows) // 2 :])
        return [""] * len(rows)

    def pacing(self, row: np.ndarray) -> dict[str, float]:
        """A row's keywords for Pacing."""
        return {PACING_COLUMNS[name][0]: float(row[self.names.index(name)]) for name in self.pacing_names}

    def input_column(self, name: str) -> str:
        """A model may call something "status", or by the name of another column."""
        taken = name in _OWN_COLUMNS or name in self.reduced.equations.reported
        return INPUT + name if taken or name.startswith((FINAL, MOIETY, INPUT)) else name

    def finals(self, values: np.ndarray, y: np.ndarray) -> Columns:
        """Where the swept initial values end up; or without pacing, every species or state."""
        if self.is_paced:
            names, expressions = self.starts, self.reduced.equations.restart
        else:
            expressions = {name: out.expression for name, out in self.reduced.equations.outputs.items()}
            names = [name for name in expressions if not name.startswith(_RATES)]
        names = [name for name in names if name in expressions]
        table = self.reduced.evaluate(tuple(expressions[name] for name in names), values, y)
        return {FINAL + name: column for name, column in zip(names, table.T, strict=True)}

    def totals(self, values: np.ndarray) -> Columns:
        """The moieties' totals at the start; or in a model without stoichiometry, the values of its laws."""
        if isinstance(self.model, Model):
            found = moieties(self.model.with_values(values))
            names, table = found.names, found.values
        else:
            laws = self.reduced.equations.invariants
            names, y = tuple(laws), self.reduced.start(values).y
            table = self.reduced.evaluate(tuple(laws.values()), values, y)
        return {MOIETY + name: column for name, column in zip(names, table.T, strict=True)}

    def unit(self, column: str) -> str:
        if column in self._units:
            return self._units[column]
        if column.startswith(MOIETY):
            return "fmol" if isinstance(self.model, Model) else ""
        return column.rpartition("_")[2] if column.endswith(("_ms", "_mV", "_mM", "_uM")) else ""

    @functools.cached_property
    def _units(self) -> dict[str, str]:
        known = sweepable(self.model, self.protocol)
        outputs = {name: output.unit for name, output in self.reduced.equations.outputs.items()}
        finals = {FINAL + name: unit for name, unit in (known if self.is_paced else outputs).items()}
        return finals | {self.input_column(name): known[name] for name in self.names}

    def description(self) -> dict[str, Mapping[str, Any]]:
        """All that the results depend on, as plain data."""
        fields = {f.name: getattr(self.protocol, f.name) for f in dataclasses.fields(self.protocol)}
        protocol = {name: jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), value) for name, value in fields.items()}
        if self.steady:
            del protocol["beats" if self.is_paced else "duration"]
        return {
            "model": {"name": self.model.name, "equations": self._digest()},
            "values": dict(zip(self.model.names, np.asarray(self.model.values).tolist(), strict=True)),
            "protocol": {"kind": type(self.protocol).__name__, **protocol, "steady": self.steady},
            "solver": {
                "solver": repr(self.solver),
                **{name: getattr(self, name) for name in ("rtol", "max_steps", "lanes")},
                **{"lump": self.form.lump, "voltage": self.form.voltage},
            },
        }

    def _digest(self) -> str:
        if isinstance(self.model, Model):
            return self.model.structure.digest
        structure, states = self.model.structure, self.reduced.equations.states
        inputs = [value_symbols(structure), [state.symbol for state in states], [DRIVE, CARRIED]]
        program = Program(inputs, [[state.rate for state in states], [state.initial for state in states]])
        return hashlib.sha256(repr((program.digest, structure.stimulus)).encode()).hexdigest()


def repaced(pacing: Any, **changes: Any) -> Any:
    if not changes:
        return pacing
    settings = {field.name: getattr(pacing, field.name) for field in dataclasses.fields(pacing)}
    return Pacing(**(settings | changes))
