"""The size below which a state's error no longer has to shrink with it. One absolute tolerance cannot suit all."""

from collections import defaultdict

from jaxbg.network.scheme import Scheme
from jaxbg.network.structure import Structure
from jaxbg.solve.expression import ZERO, Expr, less, minimum, total, where

import os

VOLTAGE_FLOOR = float(os.environ.get("VF", 25.0))  # mV, about RT/F
_OF_OWNER = float(os.environ.get("OF", 1.0))  # of the total of a gate, a channel or a transporter
_OF_START = 1e-2  # of a free species' initial concentration
_SMALLEST = 1e-30


def error_floors(structure: Structure, scheme: Scheme) -> dict[str, Expr]:
    members: dict[str | None, list[Expr]] = defaultdict(list)
    for pool in scheme.pools.values():
        members[pool.owner].append(pool.level)
    totals = {owner: total(levels) for owner, levels in members.items()}
    # A species that starts empty gives no scale of its own, so it takes that of the scarcest that does.
    scarcest = [where(less(ZERO, level), level, 1.0) for level in members[None]] or [ZERO]
    while len(scarcest) > 1:
        scarcest = (
            [minimum(scarcest[i], scarcest[i - 1]) for i in range(0, len(scarcest), 2)]
            if len(scarcest) > 2
            else [minimum(*scarcest)]
        )
    return {
        pool.name: _SMALLEST
        + (
            _OF_OWNER * totals[pool.owner]
            if pool.owner
            else _OF_START * where(less(ZERO, pool.level), pool.level, scarcest[0])
        )
        for pool in scheme.pools.values()
    }
