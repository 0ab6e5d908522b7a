"""For each state, the size below which its error no longer has to shrink with it."""

from collections import defaultdict
from collections.abc import Mapping

from jaxbg.io.foreign.document import Variable
from jaxbg.io.foreign.roles import MILLIMOLAR, MILLIVOLT
from jaxbg.io.foreign.system import FileSystem
from jaxbg.solve.differentiate import jacobian
from jaxbg.solve.expression import ZERO, Expr

_VOLTAGE = 10.0  # mV
_FRACTION = 0.1  # of a gate, or of a state of a channel
_ROUNDING = 1e-6  # by which a gate that was saved from a run may lie outside 0 to 1
_OF_START = 1e-2
_TRACE = 1e-5  # mM; a cell's state that starts below this has been left to decay, and will rise again
_UNKNOWN = 1e-3  # in the state's own unit


def error_floors(system: FileSystem, rates: Mapping[Variable, Expr]) -> dict[Variable, float]:
    """In each state's own unit."""
    symbols = [system.symbols[state] for state in rates]
    starts = {state: system.point[system.symbols[state]] for state in rates}
    rows = jacobian(list(rates.values()), symbols)
    amounts: dict[str, list[float]] = defaultdict(list)
    for state, start in starts.items():
        if start:
            amounts[state.unit_name].append(abs(start))
    floors = {}
    for index, (state, start) in enumerate(starts.items()):
        # A gate's rate is linear in the gate. That tells it from a concentration that was given no unit.
        is_linear = not jacobian([rows[index].get(index, ZERO)], [symbols[index]])[0]
        if state is system.voltage or state.factor_to(MILLIVOLT):
            floors[state] = _VOLTAGE / (state.factor_to(MILLIVOLT) or 1.0)
        elif system.voltage is not None and not state.unit_name and -_ROUNDING <= start <= 1 + _ROUNDING and is_linear:
            floors[state] = _FRACTION
        elif state.factor_to(MILLIMOLAR) or not is_linear or not state.unit_name:
            # One that starts empty gives no scale of its own, so it takes that of the scarcest that does.
            size = abs(start) or min(amounts[state.unit_name], default=_UNKNOWN)
            least = 0 if system.voltage is None else _TRACE / (state.factor_to(MILLIMOLAR) or 1.0)
            floors[state] = _OF_START * max(size, least)
        else:
            floors[state] = _OF_START * max(abs(start), _UNKNOWN)
    return floors
