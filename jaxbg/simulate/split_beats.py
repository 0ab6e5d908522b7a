"""The landmarks of beats that timed changes have split into pieces."""

from typing import NamedTuple

import numpy as np

from jaxbg.simulate.biomarkers import REPOLARISATION
from jaxbg.solve import landmarks
from jaxbg.solve.program import AnyArray, namespace

_NEWTON_STEPS = 3


class Pieces(NamedTuple):
    """The leading axes are those of the beats and of their pieces. A beat's last piece may be repeated."""

    marks: AnyArray
    times: AnyArray  # of the probes, in s from the beat's pulse
    voltage: AnyArray
    slope: AnyArray
    counts: AnyArray  # whether the piece reaches past the pulse's start, and is no repeat


def joined_marks(pieces: Pieces, end_baseline: AnyArray) -> AnyArray:
    xp = namespace(pieces)
    beats = np.arange(len(pieces.marks))
    marks = {
        landmarks.ONSET: pieces.marks[beats, xp.argmax(pieces.counts, axis=1), landmarks.ONSET],
        landmarks.PEAK: xp.where(pieces.counts, pieces.marks[..., landmarks.PEAK], -np.inf).max(axis=1),
        landmarks.LAST: pieces.marks[:, -1, landmarks.LAST],
        landmarks.SECOND_PEAK: pieces.marks[..., landmarks.SECOND_PEAK].max(axis=1),
    }
    onset, peak, last = marks[landmarks.ONSET], marks[landmarks.PEAK], marks[landmarks.LAST]
    level = peak - REPOLARISATION * (peak - onset - end_baseline * (last - onset))

    counts = pieces.counts[..., None] & (pieces.times >= 0)
    counts, times, voltage, slope = (array.reshape(len(beats), -1) for array in (counts, *pieces[1:4]))
    top = xp.argmax(xp.where(counts, voltage, -np.inf), axis=1)
    is_below = counts & (np.arange(times.shape[1]) > top[:, None]) & (voltage < level[:, None])
    after = xp.maximum(xp.argmax(is_below, axis=1), 1)
    (t0, t1), (v0, v1), (s0, s1) = ((a[beats, after - 1], a[beats, after]) for a in (times, voltage, slope))

    # Hermite's cubic between the probes on each side of the level, in the fraction of the way between them.
    linear, rise = s0 * (t1 - t0), v1 - v0
    cubic = linear + s1 * (t1 - t0) - 2 * rise
    square = rise - linear - cubic
    theta = xp.clip((level - v0) / xp.where(rise < 0, rise, -1.0), 0, 1)
    for _ in range(_NEWTON_STEPS):
        miss = v0 + theta * (linear + theta * (square + theta * cubic)) - level
        falling = linear + theta * (2 * square + 3 * theta * cubic)
        theta = xp.clip(theta - miss / xp.where(falling < 0, falling, -np.inf), 0, 1)
    marks |= {landmarks.FALL_TIME: t0 + theta * (t1 - t0), landmarks.HAS_FALLEN: 1.0 * is_below.any(axis=1)}
    return xp.stack([marks[index] for index in range(landmarks.MARKS)], axis=1)
