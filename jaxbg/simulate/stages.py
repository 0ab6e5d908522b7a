"""A run with timed changes, as stages between them in each of which the model's values are constant.

A stage runs the protocol's windows cut down to its own span of time, so a window that holds a change is run
in pieces. Where the times are known and Python is in control, a stage runs only the windows that it touches.
Otherwise every stage runs every window, most of them with no length, and all stages have one shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbg.network.base import BaseModel
from jaxbg.reduce.reduced import Reduced
from jaxbg.simulate.changes import ROUNDING, Timetable
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol, Schedule
from jaxbg.simulate.split_beats import Pieces, joined_marks
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.run import Run
from jaxbg.solve.runtime import is_staged
from jaxbg.solve.sampling import unpack
from jaxbg.solve.window import Ending, Problem, Status

# From a problem, its floors, its kept windows, the status so far and the number of windows before it.
Solve = Callable[[Problem, AnyArray, tuple[int, ...], AnyArray, int], Run]


class Stages(NamedTuple):
    values: AnyArray  # the model's, as each stage begins
    of_window: AnyArray  # the stage that each window ends in
    of_sample: AnyArray  # (kept windows, times)


class _Records(NamedTuple):
    """Of one stage, or of all stages one after another."""

    values: AnyArray
    run: Run
    probe_times: AnyArray  # for each sampled window, from its start


class StagedRun:
    """Stage k lies between changes k - 1 and k. At the instant of a change its new values hold."""

    def __init__(
        self, protocol: Protocol, schedule: Schedule, table: Timetable, kept: tuple[int, ...], times: AnyArray
    ) -> None:
        self.protocol, self.schedule, self.table = protocol, schedule, table
        xp = namespace(schedule.segments, table.times)
        durations = xp.asarray(schedule.segments)[..., 0]
        edges = xp.concatenate([np.zeros(1), xp.cumsum(durations.ravel())])
        self.starts, self.ends = edges[:-1].reshape(durations.shape), edges[1:].reshape(durations.shape)
        self.tolerance = ROUNDING * edges[-1]
        self.cuts = xp.concatenate([-np.ones(1), table.times, 2 * edges[-1:]])
        self.closing = self._stage_at(self.ends[:, -1] - 2 * self.tolerance)
        self.opening = xp.minimum(self._stage_at(self.starts[:, 0]), self.closing)

        windows, stages = np.arange(len(durations)), np.arange(len(table.times) + 1)
        self.is_dense = xp is not np or is_staged()
        self.first = 0 * stages if self.is_dense else np.searchsorted(self.closing, stages)
        self.stop = self.first + len(windows) if self.is_dense else np.searchsorted(self.opening, stages, "right")
        # A beat that may be split is probed densely, because no piece by itself can tell its APD90.
        self.probed = windows[self.opening != self.closing] if xp is np else windows
        if not isinstance(protocol, Pacing):
            self.probed = windows[:0]
        self.sampled = np.union1d(np.array(kept, dtype=int), self.probed)
        self.kept_slots = np.searchsorted(self.sampled, kept)
        source = np.full(len(self.sampled), len(kept))
        source[self.kept_slots] = range(len(kept))
        xp = namespace(self.cuts, times)
        self.times = xp.concatenate([times, -np.ones((1, times.shape[1]))])[source]
        self.of_sample = xp.minimum(
            self._stage_at(self.starts[self.sampled, :1] + self.times), self.closing[self.sampled, None]
        )

    def run(self, solve: Solve, equations: Reduced, model: BaseModel, status: AnyArray) -> tuple[Run, Stages]:
        """The whole run, as if no window had been split."""
        xp = namespace(self.table, self.cuts)
        is_set = xp.concatenate([np.zeros((1, len(model.quantities)), dtype=bool), self.table.is_set])
        new = xp.concatenate([np.ones((1, len(model.quantities))), self.table.values])

        def advance(carry: tuple[Any, ...], row: tuple[Any, ...]) -> tuple[tuple[Any, ...], _Records]:
            stage, is_set, new = row
            xp = namespace(carry, row)
            # The floors follow the values as they were given, as they would in a run without changes.
            values, given = (xp.where(is_set, new, vector) for vector in carry[:2])
            if xp is np and carry[2] == Status.OK:
                model.with_values(values).set()  # It refuses the fractions of a gate that sum to over 1.
            y, constants, _ = equations.start(values, self.schedule.carried)
            floors = equations.start(given, self.schedule.carried).floors
            segments, slots, times, probe_times = self._cut(stage, carry[2] == Status.OK)
            first = 0 if self.is_dense else int(self.first[stage])
            kept = tuple((self.sampled[slots] - first).tolist())
            run = solve(Problem(y, constants, segments, times), floors, kept, carry[2], first)
            ended = equations.restarted(values, run.endings.y[-1])
            return (ended, given, run.endings.status[-1]), _Records(values[None], run, probe_times)

        carry: tuple[Any, ...] = (model.values, model.values, status)
        if is_staged():
            carry = (*map(jnp.asarray, carry[:2]), jnp.asarray(status, dtype=int))
            records = lax.scan(advance, carry, (np.arange(len(new)), is_set, new))[1]
            records = jax.tree.map(lambda array: array.reshape(_merged(array.shape)), records)
        else:
            # A stage between two changes at one window's start touches no window. It runs a piece of none.
            self.stop = np.maximum(self.stop, self.first + 1)
            rows = []
            for stage in range(len(new)):
                carry, record = advance(carry, (stage, is_set[stage], new[stage]))
                rows.append(record)
            records = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *rows)
        stages = Stages(records.values, self.closing, self.of_sample[self.kept_slots])
        return self._whole(records, equations), stages

    def _stage_at(self, times: AnyArray) -> AnyArray:
        cuts = self.table.times - self.tolerance
        if not is_traced(cuts, times):
            return np.searchsorted(cuts, times, "right")
        return jnp.sum(cuts <= times[..., None], axis=-1)

    def _cut(self, stage: Any, is_ok: AnyArray) -> tuple[AnyArray, slice, AnyArray, AnyArray]:
        """A stage's segments, its slots among the sampled windows, and its times to sample and to probe."""
        xp = namespace(stage, is_ok, self.cuts, self.times)
        row = 0 if self.is_dense else stage
        windows = slice(self.first[row], self.stop[row])
        slots = slice(*np.searchsorted(self.sampled, [windows.start, windows.stop]))
        durations, drives, levels = xp.moveaxis(xp.asarray(self.schedule.segments[windows]), -1, 0)

        def before(cut: AnyArray) -> AnyArray:
            starts, late = self.starts[windows], cut + self.tolerance
            inside = xp.where(late < starts, 0.0, _snapped(cut - starts, self.tolerance))
            return xp.where(late >= self.ends[windows], durations, inside)

        begin, end = (xp.asarray(self.cuts)[stage + side] for side in (0, 1))
        skipped, reached = before(begin), before(end)
        levels = levels + drives * skipped
        if self.protocol.clamps_voltage:
            # A segment outside the stage still takes a step, which should not be at a voltage far off.
            is_inside = (self.ends > begin + self.tolerance) & (self.starts <= end + self.tolerance)
            inside = xp.argmax(is_inside), is_inside.size - 1 - xp.argmax(is_inside[0, ::-1])
            is_early = np.arange(is_inside.size) < inside[0]
            final = (levels + drives * (reached - skipped))[0, inside[1]]
            levels = xp.where(is_inside, levels, xp.where(is_early, levels[0, inside[0]], final))
        segments = xp.stack([reached - skipped, drives, levels], axis=-1)
        segments = xp.where(is_ok, segments, 0.0)

        rows = self.sampled[slots] - windows.start
        offsets = skipped[rows].sum(axis=1)[:, None]
        is_wanted = (self.of_sample[slots] == stage) & (self.times[slots] >= 0)
        # Rounding in the subtraction must not take a time from a jump's instant to just before it.
        times = xp.where(is_wanted, _snapped(self.times[slots] - offsets * (1 - 1e-14), 0.0), -1.0)
        probes = self.protocol.default_times(segments[rows]) if len(self.probed) else times[:, :0]
        is_probed = xp.asarray(self.opening != self.closing)[self.sampled[slots], None]
        times = xp.concatenate([times, xp.where(is_probed, probes, -1.0)], axis=1)
        return segments, slots, times, offsets + probes

    def _whole(self, records: _Records, equations: Reduced) -> Run:
        xp = namespace(records, self.cuts, self.times)
        (endings, marks, samples), count = jax.tree.map(xp.asarray, records.run), self.times.shape[1]
        # Added to a window's number, or to its slot, these give its row in a stage's records.
        window_base = xp.asarray(np.cumsum(self.stop - self.first) - self.stop)
        first_slot, stop_slot = (np.searchsorted(self.sampled, edge) for edge in (self.first, self.stop))
        slot_base = xp.asarray(np.cumsum(stop_slot - first_slot) - stop_slot)
        window_of_row = np.concatenate(list(map(np.arange, self.first, self.stop)))
        last = window_base[self.closing] + np.arange(len(self.closing))

        def summed(rows: AnyArray) -> AnyArray:
            if xp is np:
                return np.bincount(window_of_row, rows).astype(rows.dtype)
            return jax.ops.segment_sum(rows, window_of_row, len(last))

        whole_marks = marks[last]
        if len(self.probed):
            opening, closing = self.opening[self.probed, None], self.closing[self.probed, None]
            most = len(self.first) if is_traced(closing) else np.max(closing - opening) + 1
            wanted = opening + np.arange(most)
            stage = xp.minimum(wanted, closing)
            slots = slot_base[stage] + np.searchsorted(self.sampled, self.probed)[:, None]
            probes, voltage = unpack(samples[:, count:]), equations.equations.voltage
            onset_stage = xp.minimum(self._stage_at(self.starts[self.probed, 1:2]), closing)
            pieces = Pieces(
                marks[window_base[stage] + self.probed[:, None]],
                xp.asarray(records.probe_times)[slots] - self.schedule.segments[self.probed, :1, :1],
                probes.y[..., voltage][slots],
                probes.slope[..., voltage][slots],
                (wanted >= onset_stage) & (wanted <= closing),
            )
            joined = joined_marks(pieces, self.schedule.end_baseline)
            joined = xp.where(opening != closing, joined, whole_marks[self.probed])
            if xp is np:
                whole_marks[self.probed] = joined
            else:
                whole_marks = whole_marks.at[self.probed].set(joined)
        rows = slot_base[self.of_sample[self.kept_slots]] + self.kept_slots[:, None]
        ending = Ending(endings.y[last], endings.status[last], summed(endings.time), summed(endings.steps))
        return Run(ending, whole_marks, samples[rows, np.arange(count)])


def _snapped(time: AnyArray, tolerance: AnyArray) -> AnyArray:
    """0 for a time that is less than the tolerance, with its derivative kept."""
    if not is_traced(time, tolerance):
        return np.where(time < tolerance, 0.0, time)
    return jnp.where(time < tolerance, time - lax.stop_gradient(time), time)


def _merged(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[0] * shape[1], *shape[2:]
