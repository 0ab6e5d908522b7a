"""What a search for a paced steady state costs, in beats."""

import statistics
import time
from collections.abc import Callable

from jaxbg.analysis.steady_result import SteadyState

_BEATS = 64  # enough that the cost of calling `simulate` is lost among them
_ENOUGH = 1.0  # s


def beat_equivalents(search: Callable[[], SteadyState], repeats: int = 5) -> float:
    """The processor time of a search over that of a plain beat with the same solver and tolerance.

    Both are compiled first. They are then timed in turn, so that a busy machine slows them alike.
    """
    steady = search()
    steady.simulate(1, traces=None)
    ratios: list[float] = []
    began = time.process_time()
    while len(ratios) < repeats and (not ratios or time.process_time() - began < repeats * _ENOUGH):
        searching = _seconds(search)
        ratios.append(_BEATS * searching / _seconds(lambda: steady.simulate(_BEATS, traces=None)))
    return statistics.median(ratios)


def _seconds(work: Callable[[], object]) -> float:
    # Windows counts processor time in steps of 16 ms, so short work is done again until it shows.
    began, count = time.process_time(), 0
    while (spent := time.process_time() - began) < 0.03:
        work()
        count += 1
    return spent / count
