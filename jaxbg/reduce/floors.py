"""The size below which a state's error no longer has to shrink with it. One absolute tolerance cannot suit all."""

from collections import defaultdict

from jaxbg.network.scheme import Scheme
from jaxbg.network.structure import Structure
from jaxbg.solve.expression import ONE, ZERO, Expr, less, minimum, total, where

# A long plateau magnifies an error in the voltage, so it is held tightly even near 0 mV.
VOLTAGE_FLOOR = 5.0  # mV
# A gate's error that matters shows in a free voltage, which then sets the step. Under a clamp it does not.
_OF_GATE, _OF_CLAMPED_GATE = 10.0, 0.1
_OF_START = 1e-2  # of a free species' initial concentration
_SMALLEST = 1e-30


def error_floors(structure: Structure, scheme: Scheme, clamped: bool) -> dict[str, Expr]:
    members: dict[str | None, list[Expr]] = defaultdict(list)
    for pool in scheme.pools.values():
        members[pool.owner].append(pool.level)
    by_owner: dict[str | None, Expr] = {name: total(members[name]) for name in structure.transporters}
    # A species that starts empty gives no scale of its own, so it takes that of the scarcest that does.
    scarcest = _least([where(less(ZERO, level), level, ONE) for level in members[None]])

    def floor(owner: str | None, level: Expr) -> Expr:
        if owner is None:
            return _OF_START * where(less(ZERO, level), level, scarcest)
        return by_owner.get(owner, ONE * (_OF_CLAMPED_GATE if clamped else _OF_GATE))

    return {name: floor(pool.owner, pool.level) + _SMALLEST for name, pool in scheme.pools.items()}


def _least(levels: list[Expr]) -> Expr:
    if len(levels) < 2:
        return levels[0] if levels else ONE
    return minimum(_least(levels[::2]), _least(levels[1::2]))
