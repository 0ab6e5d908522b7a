"""The rate laws: on arrays for users, and on expressions for the solvers."""

from collections.abc import Mapping
from fractions import Fraction

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxbg.network.notation import Side
from jaxbg.network.scheme import Scheme, Step
from jaxbg.solve.expression import (
    ZERO,
    Expr,
    bernoulli,
    exp,
    guard,
    log,
    maximum,
    product,
    symbol,
    total,
    where,
)
from jaxbg.solve.program import Program

_X = symbol("x")
_BERNOULLI = Program([[_X]], [[bernoulli(_X)]])
EMPTY = 1e-100  # the level that stands for an empty species under a logarithm or a root


@jax.jit
def marcelin_de_donder(kappa: ArrayLike, forward: ArrayLike, reverse: ArrayLike) -> Array:
    """The flux of an Re component, with the forward and reverse affinities in units of RT."""
    return jnp.asarray(kappa) * (jnp.exp(forward) - jnp.exp(reverse))


@jax.jit
def ghk(kappa: ArrayLike, forward: ArrayLike, reverse: ArrayLike, modulator: ArrayLike) -> Array:
    """The flux of an Re_GHK component, whose modulator is zFV/RT. It is smooth through 0 mV."""
    (factor,) = _BERNOULLI(jnp.asarray(modulator)[..., None])
    return factor[..., 0] * marcelin_de_donder(kappa, forward, reverse)


def rate_constant(scheme: Scheme, step: Step, side: Side) -> Expr:
    """kf or kr, in mM and s."""
    return step.kappa * product((scheme.pools[s].K * scheme.pools[s].volume) ** float(n) for s, n in side)


def turnover(scheme: Scheme, step: Step, levels: Mapping[str, Expr], voltage: Expr, thermal_voltage: float) -> Expr:
    """A step's flux, less its owner's multiplier. Constant factors go first, so that they are worked out once."""

    def mass_action(constant: Expr, side: Side) -> Expr:
        ordered = sorted(side, key=lambda term: not scheme.pools[term[0]].chemostat)
        return product([constant, *(_power(levels[name], count) for name, count in ordered)])

    def energy(z: Expr) -> Expr:
        return (z / thermal_voltage) * voltage

    reverse = dict(step.reverse)
    shared = tuple((name, min(count, reverse[name])) for name, count in step.forward if name in reverse)
    change = step.change
    consumed = tuple((name, -count) for name, count in change if count < 0)
    made = tuple((name, count) for name, count in change if count > 0)
    gating = product(total(levels[name] for name in names) ** copies for names, copies in step.gating)
    if step.law == "source":
        return step.kappa * gating
    if step.law == "linear":
        potential = {
            name: log(scheme.pools[name].K * scheme.pools[name].volume) + log(maximum(levels[name], EMPTY))
            for name, _ in change
        }
        affinity = energy(step.zf - step.zr) - total(float(count) * potential[name] for name, count in change)
        return mass_action(rate_constant(scheme, step, shared), shared) * gating * affinity
    net = mass_action(rate_constant(scheme, step, step.forward), consumed) * exp(energy(step.zf)) - mass_action(
        rate_constant(scheme, step, step.reverse), made
    ) * exp(energy(step.zr))
    if step.law == "ghk":
        net = net * bernoulli(energy(step.zf - step.zr))
    return mass_action(net, shared) * gating


def _power(level: Expr, exponent: Fraction) -> Expr:
    if exponent.denominator == 1:
        return level ** float(exponent)
    # A root has no value below zero, where rounding can take a level, and no finite slope at zero.
    return where(guard(ZERO, level), maximum(level, EMPTY) ** float(exponent), ZERO)
