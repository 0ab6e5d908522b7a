"""The landmarks of a window's signal: its value at the onset, its peak, its fall and its last value.

The onset is the start of the window's second segment. Landmarks are first located on the tape, and then read
off it by a function that JAX can differentiate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbg.solve.runtime import over_rows
from jaxbg.solve.stiff import Array, cubic, cubic_slope, row
from jaxbg.solve.system import System
from jaxbg.solve.window import DURATION, Control, Tape, pick, row_numbers, watched

ONSET, PEAK, LAST, SECOND_PEAK, FALL_TIME, HAS_FALLEN = range(6)
MARKS = 6


class Place(NamedTuple):
    row: Array
    theta: Array


class Places(NamedTuple):
    onset: Place
    peak: Place
    last: Place
    second_peak: Place
    fall: Place
    has_fallen: Array


def _columns(system: System, tape: Tape) -> tuple[int, int]:
    return watched(system) if tape.cubics.shape[2] == system.size else (0, 1)


def _highest(piece: Array) -> tuple[Array, Array]:
    """Where a cubic is highest within its step, and its value there."""
    y0, y1, bulge, skew = piece
    # The slope is a + 2 b theta + c theta^2. This form of its falling root holds for c = 0 too.
    a, b, c = y1 - y0 + bulge, skew - bulge, -3 * skew
    turn = jnp.clip(jnp.nan_to_num(a / (jnp.sqrt(jnp.maximum(b * b - a * c, 0)) - b)), 0, 1)
    at_turn = cubic(piece, turn)
    edge = jnp.maximum(y0, y1)
    return jnp.where(at_turn > edge, turn, 1.0 * (y1 > y0)), jnp.maximum(at_turn, edge)


def _choose(condition: Array, new: tuple[Array, ...], old: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(jnp.where(condition, a, b) for a, b in zip(new, old, strict=True))


def _level(control: Control, onset: Array, peak: Array, last: Array) -> Array:
    return peak - control.fall * (peak - onset - control.end_baseline * (last - onset))


def locate(system: System, tape: Tape, control: Control) -> Places:
    first, second = _columns(system, tape)
    lanes = tape.segment.shape[1:]
    zero, top = jnp.zeros(lanes), jnp.zeros(lanes, jnp.uint32)
    nothing = (top, zero, zero - jnp.inf)  # a row, a theta and a value

    def look_for_peaks(index: Array, found: tuple[tuple[Array, ...], ...]) -> tuple[tuple[Array, ...], ...]:
        onset, peak, last, second_peak = found
        pieces = row(tape.cubics, index)
        moved = row(tape.span, index)[1] > 0
        begun = moved & (row(tape.segment, index) >= 1)
        highest, second_highest = _highest(pieces[:, first]), _highest(pieces[:, second])
        return (
            _choose(begun & (onset[2] == -jnp.inf), (index, zero, pieces[0, first]), onset),
            _choose(begun & (highest[1] > peak[2]), (index, *highest), peak),
            _choose(moved, (index, zero + 1, pieces[1, first]), last),
            _choose(moved & (second_highest[1] > second_peak[2]), (index, *second_highest), second_peak),
        )

    onset, peak, last, second_peak = lax.fori_loop(jnp.uint32(0), tape.count, look_for_peaks, (nothing,) * 4)
    level = _level(control, onset[2], peak[2], last[2])

    def look_for_fall(index: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        is_below = (row(tape.span, index)[1] > 0) & (index >= peak[0]) & (row(tape.cubics, index)[1, first] < level)
        return _choose(is_below & ~found[1], (index, is_below), found)

    fall, has_fallen = lax.fori_loop(jnp.min(peak[0]), tape.count, look_for_fall, (top, jnp.zeros(lanes, bool)))
    piece = pick(tape.cubics, fall)[:, first]

    def bisect(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (bracket[0] + bracket[1]) / 2
        return _choose(cubic(piece, middle) < level, (bracket[0], middle), (middle, bracket[1]))

    # `read` takes one Newton step from here, which doubles these 30 bits.
    theta, _ = lax.fori_loop(0, 30, bisect, (jnp.where(fall == peak[0], peak[1], 0), zero + 1))
    at_onset, at_peak, at_end, at_second_peak = (Place(*found[:2]) for found in (onset, peak, last, second_peak))
    return Places(at_onset, at_peak, at_end, at_second_peak, Place(fall, theta), has_fallen)


def read(system: System, tape: Tape, places: Places, segments: Array, control: Control) -> Array:
    """The MARKS. The time of the fall is from the onset, and is differentiated by the implicit function theorem."""
    first, second = _columns(system, tape)

    def value(place: Place, column: int = first) -> Array:
        return cubic(pick(tape.cubics, place.row)[:, column], place.theta)

    onset, peak, last = value(places.onset), value(places.peak), value(places.last)
    slope = lax.stop_gradient(cubic_slope(pick(tape.cubics, places.fall.row)[:, first], places.fall.theta))
    is_falling = places.has_fallen & (slope < 0)
    miss = value(places.fall) - _level(control, onset, peak, last)
    theta = places.fall.theta - jnp.where(is_falling, miss, 0) / jnp.where(is_falling, slope, 1)
    segment, (start, width) = pick(tape.segment, places.fall.row), pick(tape.span, places.fall.row)
    numbers = row_numbers(segments[:, DURATION])
    shares = jnp.where(numbers == segment, start + theta * width, (numbers >= 1) & (numbers < segment))
    fall_time = over_rows(jnp.add, shares * segments[:, DURATION])
    return jnp.stack([onset, peak, last, value(places.second_peak, second), fall_time, places.has_fallen])
