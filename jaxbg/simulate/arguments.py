"""Checking and completing the arguments of `simulate`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, bounds, checked
from jaxbg.reduce.reduced import Form, Reduced
from jaxbg.simulate.clamps import CurrentClamp
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol, setting
from jaxbg.simulate.solution import Solution
from jaxbg.simulate.solvers import step_limit
from jaxbg.solve.program import AnyArray, is_traced, namespace

MAX_SAMPLE_BYTES = 2**31
_MAX_TAPE_BYTES = 2**31


def check_stimulus(model: BaseModel, protocol: Protocol, equations: Reduced, form: Form) -> None:
    if not isinstance(protocol, Pacing | CurrentClamp):
        return
    if equations.equations.voltage is None:
        raise InputError(f"{model.name} has no membrane to stimulate. Run it unpaced (--duration), or add a Membrane.")
    own = model.structure.stimulus
    if form.voltage == "algebraic" and not (protocol.stimulus == "conservative" and own and own.carrier):
        raise InputError(
            "The algebraic voltage follows the ions alone, so it cannot feel a stimulus that no ion "
            "carries. Use the conservative stimulus, or the differential voltage."
        )


def validated(model: BaseModel, start: Solution | None, throw: bool) -> tuple[BaseModel, AnyArray]:
    """The model to run, and whether its values can be run."""
    xp = namespace(model, start)
    values, (low, high) = xp.asarray(model.values, dtype=float), bounds(model.structure)
    fits = xp.isfinite(values) & (values >= low) & (values <= high)
    if throw and xp is np:
        for position in np.flatnonzero(~fits):
            checked(model.quantities[position], values[position])
    if start is not None:
        if not is_traced(start) and not start.ok:
            raise InputError("The run to go on from had failed. Go on from one that ended well.")
        targets, sources = _shared_states(model, start.model)
        carried_over = np.zeros(len(values), dtype=int)
        carried_over[targets] = sources
        values = xp.where(np.isin(np.arange(len(values)), targets), start.end.values[carried_over], values)
        fits &= xp.isfinite(values)
    elif xp is np and isinstance(model.values, np.ndarray) and fits.all():
        return model, np.True_
    return model.with_values(xp.where(fits, values, 1.0)), xp.all(fits)


def _shared_states(model: BaseModel, earlier: BaseModel) -> tuple[list[int], list[int]]:
    """The positions in each model of the initial values that both have."""
    names = [q.name for q in model.quantities if q.kind == "initial" and q.name in earlier.structure.index]
    if not names:
        raise InputError(f"{model.name} shares no state with the run to go on from. Leave `start` out.")
    return [model.position(name) for name in names], [earlier.position(name) for name in names]


def kept_windows(traces: str | Iterable[int] | None, windows: int) -> tuple[int, ...]:
    if traces is None or isinstance(traces, str):
        choices = {"last": (windows - 1,), "all": range(windows), "none": ()}
        if (traces or "none") not in choices:
            raise InputError(f'traces is {traces!r}, but must be "last", "all", "none" or a list of beat numbers.')
        return tuple(choices[traces or "none"])
    numbers = list(traces) if isinstance(traces, Iterable) else [traces]
    for number in numbers:
        if not isinstance(number, int | np.integer) or not 1 <= number <= windows:
            raise InputError(f"Cannot keep the trace of beat {number}: this run's beats go from 1 to {windows}.")
    return tuple(sorted({int(number) - 1 for number in numbers}))


def sample_times(protocol: Protocol, segments: AnyArray, kept: tuple[int, ...], times: Any, size: int) -> AnyArray:
    if not kept:
        return np.zeros((0, 0))
    xp = namespace(segments, times)
    times = None if times is None else xp.ravel(setting("A sample time", times, "s", "nonnegative"))
    first = protocol.default_times(segments[kept[0]]) if times is None else times
    count = len(first)
    if 16 * size * count * len(kept) > MAX_SAMPLE_BYTES:
        raise InputError(
            f"The traces of {len(kept)} beats would take more than 2 GB. Keep fewer beats, or fewer times."
        )
    if times is None:
        return first[None] if len(kept) == 1 else protocol.default_times(segments[np.array(kept)])
    if xp is np and np.any(times > (shortest := segments[list(kept), :, 0].sum(axis=1).min()) * (1 + 1e-9)):
        raise InputError(
            f"The sample time {times.max():g} s lies past the end, at {shortest:g} s. "
            "Times are in seconds, from the start of each kept beat or of an unpaced run."
        )
    return xp.broadcast_to(times, (len(kept), count))


def room_for_steps(max_steps: int | None, rtol: AnyArray, segments: int, size: int) -> int:
    """The step limit. Each jump of a clamp takes dozens of steps, and each point of a waveform only a few."""
    limit = step_limit(max_steps, rtol, max(segments, min(32 * segments, 8192)))
    if max_steps is None and segments > 8192 and 32 * size * limit > _MAX_TAPE_BYTES:
        raise InputError(
            "This clamp has so many points that its steps would take more than 2 GB. Thin it, or run it in "
            "pieces that go on from each other with start=."
        )
    return limit
