"""Which of the reactions' charges z are free parameters, and how the others follow from them.

Around a closed loop the charges must sum to zero, or the loop would pump charge for nothing. Where the model
as written conserves charge, every value of its parameters must conserve it too, or the conservation law
would hold by accident. Both are linear constraints, and each makes one z dependent. A z of zero stays zero.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from jaxbg.errors import InputError
from jaxbg.network.elimination import Row, eliminate, loops
from jaxbg.network.kinetics import BALANCE_TOLERANCE, describe_loop, loop_sum
from jaxbg.network.notation import exact
from jaxbg.network.structure import Affine, ReactionSpec, SpeciesSpec


def evaluate_affine(affine: Affine, values: Mapping[str, float]) -> float:
    return float(sum(weight * (values[name] if name else 1.0) for name, weight in affine))


def charge_balance(reaction: ReactionSpec) -> Row:
    """The equation: the species' charges change by zr - zf. Species have the keys ("species", name)."""
    row: Row = {("species", name): coefficient for name, coefficient in reaction.change}
    for affine, sign in ((reaction.zf, 1), (reaction.zr, -1)):
        for name, weight in affine:
            row[name] = row.get(name, 0) + sign * exact(weight)
    return row


def constrain_charges(
    species: Sequence[SpeciesSpec],
    reactions: Sequence[ReactionSpec],
    charges: Mapping[str, float],
    rebalance: bool,
) -> tuple[dict[str, Affine], bool]:
    """Each dependent z in terms of the free ones, and whether the model conserves charge."""
    if not any(reaction.zf or reaction.zr for reaction in reactions):
        return {}, True

    def constraints(among: Sequence[ReactionSpec], charged: set[str]) -> list[Row]:
        rows = [
            {key: v for key, v in charge_balance(r).items() if isinstance(key, str) or key[1] in charged} for r in among
        ]
        return eliminate(rows, [("species", s.name) for s in species]).leftover

    def hold(rows: Sequence[Row]) -> bool:
        return all(abs(loop_sum(row, {"": 1.0, **charges})) < BALANCE_TOLERANCE for row in rows)

    # A resistor or a current source carries charge and no species, so it closes no loop.
    chemical = [reaction for reaction in reactions if reaction.change or reaction.law not in ("linear", "source")]
    everything = {s.name for s in species}
    dynamic = {s.name for s in species if not s.chemostat}
    ions = {name for reaction in reactions if reaction.pore for name, _ in reaction.change}
    rows = constraints(chemical, everything)
    if not hold(rows) and (not rebalance or any(set(row) == {""} for row in rows)):
        _refuse(chemical, everything, charges)
    conserving = constraints(reactions, dynamic)
    rows = next((found for found in (conserving, constraints(chemical, dynamic | ions)) if hold(found)), rows)
    order = {name: -index for index, name in enumerate(charges)}
    solved = eliminate(rows, charges, order.__getitem__).solved
    return {name: _as_affine(row) for name, row in solved.items()}, hold(conserving)


def _as_affine(row: Mapping[str, Fraction]) -> Affine:
    return tuple(sorted((name, float(weight)) for name, weight in row.items()))


def _refuse(reactions: Sequence[ReactionSpec], species: set[str], charges: Mapping[str, float]) -> None:
    moved = {r.name: evaluate_affine(r.zr, charges) - evaluate_affine(r.zf, charges) for r in reactions}
    for loop in loops({r.name: dict(r.change) for r in reactions}, sorted(species)):
        if abs(mismatch := loop_sum(loop, moved)) >= BALANCE_TOLERANCE:
            raise InputError(
                f"The charges break detailed balance around the loop {describe_loop(loop, list(moved))}: one turn "
                f"changes no species, yet carries {abs(mismatch):.7g} charges across the membrane. Make zr - zf "
                "sum to zero around it, or pass rebalance=True to have its last z follow from the others."
            )
