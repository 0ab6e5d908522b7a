"""Kinetic laws as one-way fluxes of mass action, and those in opposite pairs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxbg.io.sbml_import.formulae import TIME, Unreadable
from jaxbg.io.sbml_import.monomials import UNITY, Sum
from jaxbg.io.sbml_import.source import rational
from jaxbg.network.notation import MAX_COEFFICIENT, Side, join_sides
from jaxbg.solve.expression import Expr, exp, log, product, symbol, walk
from jaxbg.solve.program import Program

VOLTAGE = symbol("V")
_PROBES = np.linspace(-8.25, 8.25, 34)  # FV/RT at which a factor is compared with that of GHK


class Setting(NamedTuple):
    """What a law may depend on."""

    species: Mapping[Expr, str]
    chemostats: Mapping[str, float]  # with their values
    thermal_voltage: float | None  # mV, where there is a membrane


class OneWay(NamedTuple):
    """The flux `constant` x the product of the `reactants` x exp(z FV/RT) x `other`, which makes `change`."""

    reaction: str
    constant: float
    reactants: Side
    change: Side
    z: float
    other: Expr  # of the voltage alone
    is_backward: bool
    assumed: tuple[str, ...]  # chemostats that it consumes, and that the law leaves out


class Step(NamedTuple):
    """A reaction of the bond graph, in the file's units. A linear law has kf = kappa, and kr = kf / Keq."""

    reaction: str
    forward: Side
    reverse: Side
    kf: float
    kr: float
    zf: float = 0.0
    zr: float = 0.0
    law: str = "mass_action"


def negated(side: Side) -> Side:
    return tuple((name, -count) for name, count in side)


def sides_of(change: Side) -> tuple[Side, Side]:
    return tuple((s, -n) for s, n in change if n < 0), tuple((s, n) for s, n in change if n > 0)


def one_way_fluxes(reaction: str, change: Side, law: Sum, setting: Setting) -> list[OneWay]:
    """Each term of a law, the forward ones first."""
    fluxes = []
    for monomial, coefficient in sorted(law.items(), key=lambda term: term[1] < 0):
        powers = dict(monomial)
        z = powers.pop(exp(VOLTAGE), 0.0) * setting.thermal_voltage if setting.thermal_voltage else 0.0
        orders = {setting.species[f]: powers.pop(f) for f in list(powers) if f in setting.species}
        _refuse_others(powers, setting)
        if not math.isfinite(coefficient):
            raise Unreadable("has a rate constant that is not finite")
        for name, order in orders.items():
            if not 0 < order <= MAX_COEFFICIENT:
                raise Unreadable(f"is not mass action: its rate is of order {order:g} in {name}")
        made = change if coefficient > 0 else negated(change)
        reactants = {name: rational(order) for name, order in orders.items()}
        assumed = {s: -n for s, n in made if n < 0 and s not in orders and setting.chemostats.get(s, 0) > 0}
        constant = abs(coefficient) / math.prod(setting.chemostats[s] ** float(n) for s, n in assumed.items())
        other = product(factor**power for factor, power in sorted(powers.items(), key=lambda item: id(item[0])))
        side = _ordered(reactants | assumed, change)
        fluxes.append(OneWay(reaction, constant, side, made, z, other, coefficient < 0, tuple(assumed)))
    return fluxes


def _ordered(counts: Mapping[str, Fraction], change: Side) -> Side:
    """As the file lists them, and then the modifiers."""
    position = {name: index for index, (name, _) in enumerate(change)}
    return tuple(sorted(counts.items(), key=lambda term: (position.get(term[0], len(position)), term[0])))


def _refuse_others(factors: Iterable[Expr], setting: Setting) -> None:
    used = {node for node in walk(factors) if node.operation == "symbol"}
    if setting.thermal_voltage:
        used.discard(VOLTAGE)
    if symbol(TIME) in used:
        raise Unreadable("is not mass action: its rate depends on the time")
    if changing := sorted(node.payload for node in used if node not in setting.species):
        raise Unreadable(f"is not mass action: it depends on {', '.join(changing)}, which a rule or event changes")
    if used:
        names = ", ".join(sorted(node.payload for node in used))
        raise Unreadable(f"is not mass action: its rate is no product of powers of {names}")


def paired(fluxes: Iterable[OneWay], setting: Setting) -> tuple[list[tuple[OneWay, OneWay]], list[OneWay]]:
    """Each flux with the one that undoes it, and those that have none. Equal fluxes are summed first."""

    def key(reactants: Side, change: Side, other: Expr) -> tuple[object, ...]:
        varying = frozenset(term for term in reactants if term[0] not in setting.chemostats)
        return varying, frozenset(change), other

    summed: dict[tuple[object, ...], OneWay] = {}
    for flux in fluxes:
        same = (frozenset(flux.reactants), frozenset(flux.change), flux.z, flux.other)
        summed[same] = summed[same]._replace(constant=summed[same].constant + flux.constant) if same in summed else flux
    pairs = []
    waiting: dict[tuple[object, ...], list[OneWay]] = defaultdict(list)
    for flux in summed.values():
        products = join_sides(flux.reactants, flux.change)
        if partners := waiting[key(products, negated(flux.change), flux.other)]:
            partner = min(partners, key=lambda other: set(other.reactants) != set(products))
            partners.remove(partner)
            pairs.append((partner, flux))
        else:
            waiting[key(flux.reactants, flux.change, flux.other)].append(flux)
    return pairs, [flux for fluxes in waiting.values() for flux in fluxes]


def reversible_step(forward: OneWay, reverse: OneWay, setting: Setting) -> Step:
    step = Step(
        forward.reaction,
        *(forward.reactants, reverse.reactants),
        *(forward.constant, reverse.constant),
        *(forward.z, reverse.z),
    )
    if forward.other.operation == "constant":
        return step
    assert setting.thermal_voltage is not None
    (factor,) = Program([[VOLTAGE]], [[forward.other]])(setting.thermal_voltage * _PROBES[:, None])
    x = (step.zf - step.zr) * _PROBES
    if step.zf == step.zr or not np.allclose(factor[:, 0], x / np.expm1(x), rtol=1e-9, atol=0):
        raise Unreadable("depends on the voltage by neither an exponential nor the GHK factor")
    return step._replace(law="ghk")


def why_unpaired(flux: OneWay, setting: Setting) -> str:
    orders = dict(flux.reactants)
    for name, count in flux.change:
        if orders.get(name, 0) < -count and name not in setting.chemostats:
            return (
                f"is not mass action: it consumes {-count} {name}, at a rate of order {orders.get(name, 0)} in {name}"
            )
    products = " * ".join(s if n == 1 else f"{s}^{n}" for s, n in join_sides(flux.reactants, flux.change) if n > 0)
    wanted = f"a rate proportional to {products}" if products else "a constant rate"
    direction = "forwards" if flux.is_backward else "backwards"
    return f"is not reversible mass action: neither it nor another reaction runs it {direction} at {wanted}"


def linear_step(reaction: str, change: Side, law: Sum, setting: Setting) -> Step | None:
    """The step whose flux is proportional to its affinity, as through an ohmic pore, if the law is that."""
    drives = {log(node): name for node, name in setting.species.items() if name in dict(change)}
    if setting.thermal_voltage:
        drives[VOLTAGE] = ""
    weights: dict[str | None, float] = {}
    shared = set()
    for monomial, coefficient in law.items():
        own = [term for term in monomial if term[0] in drives and term[1] == 1][:1]
        weights[drives[own[0][0]] if own else None] = coefficient
        shared.add(monomial - set(own))
    if len(shared) != 1 or set(weights) <= {None}:
        return None
    common = shared.pop()
    if any(factor not in setting.species or power <= 0 for factor, power in common):
        return None
    electrical = weights.get("", 0.0) * (setting.thermal_voltage or 0.0)
    kappas = [-weights.get(name, 0.0) / float(count) for name, count in change] or [abs(electrical)]
    kappa, offset = kappas[0], weights.get(None, 0.0)
    if not (kappa > 0 and np.allclose(kappas, kappa, rtol=1e-10, atol=0) and abs(offset / kappa) < 700):
        return None
    modifiers = tuple(sorted((setting.species[factor], rational(power)) for factor, power in common))
    forward, reverse = (join_sides(side, modifiers) for side in sides_of(change))
    return Step(
        reaction,
        forward,
        reverse,
        kappa,
        kappa * math.exp(-offset / kappa),
        electrical / kappa,
        0.0,
        "linear",
    )


def source_step(reaction: str, change: Side, law: Sum) -> Step | None:
    """A flow source, if the law is a constant."""
    return Step(reaction, *sides_of(change), law.get(UNITY, 0.0), 0.0, law="source") if set(law) <= {UNITY} else None
