"""Timed changes to a model's numbers, such as a drug or raised potassium."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, bounds, checked
from jaxbg.network.model import Model
from jaxbg.simulate.protocol import setting
from jaxbg.simulate.record import Record
from jaxbg.solve.program import AnyArray, is_traced, namespace

MAX_CHANGES = 1000
# Times that differ by less than this part of the run differ by the rounding of a sum, and count as one.
ROUNDING = 1e-12


class Change(Record):
    """From `time` on, in s from the run's start, some of the model's numbers have new values.

    The names are those of `Model.set`, and `scale` takes those of `Model.scale`. A chemostat or a parameter
    keeps its new value; a species that varies jumps to it and goes on from there.
    """

    time: AnyArray
    values: AnyArray
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        time: Any,
        changes: Mapping[str, Any] | None = None,
        /,
        *,
        scale: Mapping[str, Any] | None = None,
        **by_keyword: Any,
    ) -> None:
        given = {**(changes or {}), **by_keyword} if isinstance(changes, Mapping | None) else {}
        if isinstance(scale, Mapping):
            given |= {f"scale:{name}": factor for name, factor in scale.items()}
        if not given or not isinstance(scale, Mapping | None) or any(map(np.ndim, (time, *given.values()))):
            raise InputError(
                "A change takes one time and one number for each name, such as Change(5.0, Ke=8) or "
                "Change(5.0, scale={'K': 0.5})."
            )
        self.time = setting("The time of a change", time, "s", "nonnegative")
        numbers = [setting(name, value, "", "real") for name, value in given.items()]
        self.values = namespace(numbers).stack(numbers)
        self.names = tuple(given)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.time):
            return repr(self)
        pairs = zip(self.names, self.values, strict=True)
        return f"{', '.join(f'{name} = {value:.9g}' for name, value in pairs)} at {self.time:.9g} s"


class Timetable(NamedTuple):
    """Changes in the order of their times, with a row for each over all the model's values."""

    times: AnyArray
    is_set: AnyArray
    values: AnyArray
    is_valid: AnyArray


def as_changes(changes: Change | Iterable[Change] | None) -> tuple[Change, ...]:
    listed = tuple(changes) if isinstance(changes, Iterable) else () if changes is None else (changes,)
    if not all(isinstance(change, Change) for change in listed):
        raise InputError("changes takes a Change or a list of them, such as [Change(5.0, Ke=8)].")
    if len(listed) > MAX_CHANGES:
        raise InputError(f"A run can have at most {MAX_CHANGES} changes. Run it in pieces that go on from each other.")
    return listed


def timetable(model: BaseModel, changes: tuple[Change, ...], length: AnyArray) -> Timetable:
    """Checked against the model and the run's `length`. Of two changes at one time, the later listed wins."""
    is_set = np.zeros((len(changes), len(model.quantities)), dtype=bool)
    source, taken = np.zeros(is_set.shape, dtype=int), 0
    for row, change in enumerate(changes):
        _check(model, change, length)
        positions = [model.position(name) for name in change.names]
        is_set[row, positions], source[row, positions] = True, taken + np.arange(len(positions))
        taken += len(positions)
    times = [change.time for change in changes]
    times = namespace(times).stack(times)
    order = times.argsort(stable=True)

    xp = namespace(changes, length)
    values = xp.concatenate([change.values for change in changes])[source]
    low, high = bounds(model.structure)
    fits = xp.isfinite(values) & (values >= low) & (values <= high)
    is_valid = xp.all(fits | ~is_set) & xp.all((times >= 0) & (times < length * (1 - ROUNDING)))
    return Timetable(times[order], xp.asarray(is_set)[order], xp.where(fits, values, 1.0)[order], is_valid)


def _check(model: BaseModel, change: Change, length: AnyArray) -> None:
    if isinstance(model, Model) and model.structure.has_membrane and "Cm" in change.names:
        raise InputError("Cm cannot change during a run, which would make or destroy charge. Set it before.")
    if not is_traced(change.values):
        for name, value in zip(change.names, change.values, strict=True):
            checked(model.quantities[model.position(name)], value)
    if not is_traced(change.time, length) and change.time >= length * (1 - ROUNDING):
        raise InputError(
            f"The change at {change.time:g} s would come after the run, which ends at {length:g} s. "
            "Times are in seconds from the run's start: give an earlier one, or run for longer."
        )
