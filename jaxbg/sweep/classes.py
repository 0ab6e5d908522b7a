"""The members that can share a steady state have the same totals, chemostats, parameters and pacing."""

from collections.abc import Iterable

import numpy as np

# Totals agree to this fraction of their size, which allows for starts that were typed to seven digits.
TOTALS_AGREE = 1e-6


def classify(valid: np.ndarray, exact: Iterable[np.ndarray], totals: Iterable[np.ndarray]) -> np.ndarray:
    """Each member's class, numbered from 0 in order of appearance, or -1 where it is not `valid`."""
    labels = np.zeros(np.count_nonzero(valid), dtype=int)
    for columns, tolerance in ((exact, 0.0), (totals, TOTALS_AGREE)):
        for column in columns:
            labels = _split(labels, np.nan_to_num(column[valid]), tolerance)
    _, first, labels = np.unique(labels, return_index=True, return_inverse=True)
    classes = np.full(len(valid), -1)
    classes[valid] = np.argsort(np.argsort(first))[labels]
    return classes


def _split(labels: np.ndarray, values: np.ndarray, tolerance: float) -> np.ndarray:
    if not len(labels):
        return labels
    order = np.lexsort((values, labels))
    ordered, width = values[order], tolerance * np.median(np.abs(values))
    opens = (np.diff(labels[order], prepend=-1) > 0) | (np.diff(ordered, prepend=-np.inf) > width)
    # In a dense sample each value is close to the next, but a class must not be wider than the tolerance.
    firsts = np.flatnonzero(opens)
    ends = np.append(firsts[1:], len(opens))
    too_wide = ordered[ends - 1] - ordered[firsts] > width
    for first, end in zip(firsts[too_wide], ends[too_wide], strict=True):
        while (first := first + np.searchsorted(ordered[first:end], ordered[first] + width, "right")) < end:
            opens[first] = True
    split = np.empty_like(labels)
    split[order] = np.cumsum(opens)
    return split
