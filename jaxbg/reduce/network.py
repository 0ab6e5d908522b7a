"""A bond graph as the smallest exact system: independent gates lumped, and conserved moieties removed."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from fractions import Fraction

from jaxbg.errors import InputError
from jaxbg.network.elimination import Row, eliminate, null_space
from jaxbg.network.rate_laws import turnover
from jaxbg.network.scheme import Scheme, gate_fractions, scheme_of, state_fractions
from jaxbg.network.structure import Structure
from jaxbg.reduce.equations import CARRIED, DRIVE, Equations, State
from jaxbg.reduce.floors import VOLTAGE_FLOOR, error_floors
from jaxbg.reduce.outputs import network_outputs
from jaxbg.solve.expression import ONE, ZERO, Expr, as_expr, symbol, symbols, total


def network_equations(structure: Structure, lump: bool, algebraic: bool, clamped: bool = False) -> Equations:
    """With `algebraic`, the voltage in the rate laws comes from the conservation of charge."""
    scheme = scheme_of(structure, lump)
    dynamic = [pool.name for pool in scheme.pools.values() if not pool.chemostat]
    remainders = _remainders(structure, scheme, dynamic)
    kept = [name for name in dynamic if name not in remainders]
    *own_symbols, voltage_state = symbols("y", len(kept) + 1)
    levels = {name: pool.level for name, pool in scheme.pools.items()} | dict(zip(kept, own_symbols, strict=True))
    for name, row in remainders.items():
        weights = {
            s: float(n) * _share(scheme, scheme.pools[s].owner, name) * scheme.pools[s].volume for s, n in row.items()
        }
        conserved = scheme.pools[name].level - total(w * scheme.pools[s].level for s, w in weights.items())
        levels[name] = conserved + total(w * levels[s] for s, w in weights.items())

    voltage = voltage_state if structure.has_membrane else ZERO
    invariants: dict[str, Expr] = {}
    if structure.has_membrane and structure.conserves_charge:
        # The voltage that a unit of each state's level stands for.
        weights = {s: z * scheme.weight(s) * _millivolts_per_fmol(structure) for s, z in _charges(scheme, kept).items()}
        from_species = total(w * levels[s] for s, w in weights.items())
        invariants["charge"] = (voltage_state - from_species) / _millivolts_per_fmol(structure)
        if algebraic:
            voltage = symbol("V") + total(w * (levels[s] - scheme.pools[s].level) for s, w in weights.items())
    elif algebraic:
        raise InputError(
            f"{structure.name} does not conserve charge, so its voltage has no algebraic form. "
            "Use the differential form, or let the ions inside the cell vary."
        )

    rates, voltage_rate = _rates(structure, scheme, levels, voltage)
    floors = error_floors(structure, scheme, clamped)
    states = [State(name, levels[name], scheme.pools[name].level, rates[name], floors[name]) for name in kept]
    if structure.has_membrane:
        states.append(State("V", voltage_state, symbol("V"), voltage_rate, as_expr(VOLTAGE_FLOOR)))
    elif not states:
        states.append(State("(nothing changes)", voltage_state, ZERO, ZERO, ONE))
    for channel in structure.channels:
        levels |= (state_fractions if lump and channel.lumpable else gate_fractions)(channel, levels)
    return Equations(
        states=tuple(states),
        outputs=network_outputs(structure, levels, voltage),
        restart=_restart(structure, levels, voltage),
        voltage=len(kept) if structure.has_membrane else None,
        calcium=kept.index(structure.calcium) if structure.calcium in kept else None,
        fixed_calcium=levels[structure.calcium] if structure.calcium and structure.calcium not in kept else None,
        reported={
            f"{s.name}_mM": s.name
            for s in structure.species
            if s.owner is None and s.unit == "mM" and structure.has_membrane
        },
        guarded=tuple((levels[name], floors[name]) for name in remainders if scheme.pools[name].owner is None),
        invariants=invariants,
    )


def _carried(structure: Structure) -> dict[str, Fraction]:
    """How each species changes for each fmol of its carrier that the stimulus brings in."""
    carrier = structure.stimulus.carrier if structure.stimulus else None
    return {carrier[0]: Fraction(1), carrier[1]: Fraction(-1)} if carrier else {}


def _remainders(structure: Structure, scheme: Scheme, dynamic: list[str]) -> dict[str, Row]:
    """One species for each moiety, with how its amount changes when the others' do.

    The stimulus counts as a reaction here, so a moiety that it would break is not removed.
    """
    moieties = null_space([*(dict(step.change) for step in scheme.steps), _carried(structure)], dynamic)
    abundance = {name: rank for rank, name in enumerate(structure.by_abundance)}
    uses = Counter(name for step in scheme.steps for name, _ in step.forward + step.reverse)
    uses.update(2 * [name for step in scheme.steps for names, _ in step.gating for name in names])
    position = {name: index for index, name in enumerate(dynamic)}

    def preference(name: str) -> tuple[int, ...]:
        # A remainder makes the Jacobian's rows dense wherever it is used, and loses digits when it is small.
        free = scheme.pools[name].owner is None
        return name == structure.calcium, not free, abundance[name] if free else uses[name], position[name]

    return eliminate(moieties, dynamic, preference).solved


def _share(scheme: Scheme, owner: str | None, name: str) -> Expr:
    """The change in a species' level for a unit change in something that `owner` multiplies."""
    pool = scheme.pools[name]
    ratio = ONE if owner == pool.owner else scheme.multipliers[owner] / scheme.multipliers[pool.owner]
    return ratio / pool.volume


def _millivolts_per_fmol(structure: Structure) -> Expr:
    return 1e3 * structure.constants.faraday / symbol("Cm")


def _charges(scheme: Scheme, kept: list[str]) -> dict[str, Expr]:
    """The charge that each kept species holds inside the membrane, with the remainders at zero."""
    moved = [step.zr - step.zf for step in scheme.steps]
    among = set(kept)
    rows = [
        {s: n for s, n in step.change if s in among} | ({} if z is ZERO else {z: Fraction(-1)})
        for step, z in zip(scheme.steps, moved, strict=True)
    ]
    solved = eliminate(rows, kept).solved
    return {name: total(z * float(n) for z, n in row.items() if isinstance(z, Expr)) for name, row in solved.items()}


def _rates(
    structure: Structure, scheme: Scheme, levels: Mapping[str, Expr], voltage: Expr
) -> tuple[dict[str, Expr], Expr]:
    """The rate of each level, and of the voltage."""
    terms: dict[str, list[Expr]] = defaultdict(list)
    charging = [1e3 * DRIVE]
    per_fmol = _millivolts_per_fmol(structure)
    for step in scheme.steps:
        rate = turnover(scheme, step, levels, voltage, structure.constants.thermal_voltage)
        for name, count in step.change:
            terms[name].append((float(count) * _share(scheme, step.owner, name)) * rate)
        charging.append(((step.zr - step.zf) * scheme.multipliers[step.owner] * per_fmol) * rate)
    for name, count in _carried(structure).items():
        assert structure.stimulus is not None
        per_drive = 1e3 * float(count) / structure.stimulus.valence / per_fmol
        terms[name].append((per_drive * CARRIED * _share(scheme, None, name)) * DRIVE)
    return {name: total(terms[name]) for name in scheme.pools}, total(charging)


def _restart(structure: Structure, levels: Mapping[str, Expr], voltage: Expr) -> dict[str, Expr]:
    gates = [gate for channel in structure.channels for gate in channel.gates]
    by_value = {name: levels[state] for gate in gates for state, name in gate.fractions.items()}
    sources = {**levels, **by_value, **({"V": voltage} if structure.has_membrane else {})}
    return {q.name: sources[q.name] for q in structure.quantities if q.kind == "initial"}
