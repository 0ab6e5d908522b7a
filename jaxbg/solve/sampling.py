"""States and their slopes at chosen times, from the tape of a window."""

from typing import NamedTuple

import jax
import numpy as np

from jaxbg.solve.program import AnyArray, namespace
from jaxbg.solve.stiff import cubic, cubic_slope
from jaxbg.solve.window import DRIVE, DURATION, Tape

# A time this close to a segment's start, relative to its size, differs from it by the rounding of a sum.
_ROUNDING = 1e-13


def sample(tape: Tape, segments: AnyArray, times: AnyArray) -> AnyArray:
    """For one lane, a row for each time that `unpack` reads. At a segment's start the new segment holds."""
    xp = namespace(tape, segments, times)
    durations = segments[:, DURATION]
    edges = xp.cumsum(durations) - durations
    starts = edges[tape.segment] + tape.span[:, 0] * durations[tape.segment]
    widths = tape.span[:, 1] * durations[tape.segment]
    numbers = xp.arange(len(widths))
    is_real = (numbers < tape.count) & (widths > 0)
    last_real = xp.max(xp.where(is_real, numbers, 0))
    wanted = times * (1 + _ROUNDING)
    ordered = xp.where(numbers <= last_real, starts, np.inf)
    if xp is not np:
        ordered, wanted = jax.lax.stop_gradient((ordered, wanted))
    rows = xp.clip(xp.searchsorted(ordered, wanted, side="right") - 1, 0, last_real)
    width = xp.where(widths[rows] > 0, widths[rows], 1.0)[:, None]
    theta = (xp.where(times < 0, 0, times) - starts[rows])[:, None] / width
    pieces = xp.moveaxis(tape.cubics[rows], 1, 0)
    drive = segments[tape.segment[rows], DRIVE][:, None]
    return xp.concatenate([cubic(pieces, theta), cubic_slope(pieces, theta) / width, width, drive], axis=1)


def sample_length(size: int) -> int:
    return 2 * size + 2


class Samples(NamedTuple):
    y: AnyArray
    slope: AnyArray
    step: AnyArray  # the size of the step that each sample lies in
    drive: AnyArray


def unpack(rows: AnyArray) -> Samples:
    size = rows.shape[-1] // 2 - 1
    return Samples(rows[..., :size], rows[..., size:-2], rows[..., -2], rows[..., -1])
