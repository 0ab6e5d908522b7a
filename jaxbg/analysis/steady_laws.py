"""The conservation laws that a steady state must keep, and whether the stimulus breaks them."""

import functools
import itertools
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxbg.analysis.drift import drift
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.moieties_drift import surely_conserves
from jaxbg.reduce.equations import DRIVE, EquationModel
from jaxbg.reduce.reduced import Form, Reduced, reduced
from jaxbg.simulate.pacing import Pacing
from jaxbg.solve.differentiate import jacobian
from jaxbg.solve.expression import ZERO, Expr
from jaxbg.solve.laws import Laws
from jaxbg.solve.program import AnyArray, is_traced, namespace

# Of the terms that cancel where a law holds. The laws of a model that is given as equations are fitted.
_BROKEN = 1e-6

AnyModel = TypeVar("AnyModel", bound=BaseModel)


class Conserving(NamedTuple):
    """A reduced system, with the laws that are still among its states."""

    reduced: Reduced
    laws: Laws
    # For each law and each state, how fast that state changes the law: by itself, and by the stimulus.
    own_terms: tuple[Expr, ...]
    stimulus_terms: tuple[Expr, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.reduced.equations.invariants)


def conserving(model: BaseModel, form: Form) -> Conserving:
    if not isinstance(model, EquationModel):
        return _conserving(model.structure, form)
    from jaxbg.analysis.audit_laws import with_laws

    model = _undifferentiated(model)
    # The laws at the file's own values nearly always hold, and then other values compile nothing again.
    defaults = getattr(model.structure, "defaults", None)
    usual = _conserving(with_laws(model.with_values(np.array(defaults)) if defaults else model).structure, form)
    if is_traced(model) or laws_hold(model, usual):
        return usual
    return _conserving(with_laws(model).structure, form)


@functools.lru_cache(maxsize=64)
def _conserving(structure: Any, form: Form) -> Conserving:
    system = reduced(structure, form)
    states, laws = system.equations.states, list(system.equations.invariants.values())
    symbols, rates = [state.symbol for state in states], [state.rate for state in states]
    slopes = jacobian(laws, symbols)

    def terms(changes: list[Expr]) -> tuple[Expr, ...]:
        return tuple(row.get(index, ZERO) * change for row in slopes for index, change in enumerate(changes))

    pushes = [row.get(0, ZERO) for row in jacobian(rates if laws else [], [DRIVE])]
    return Conserving(system, Laws(laws, symbols, value_symbols(structure)), terms(rates), terms(pushes))


def totals(system: Conserving, values: AnyArray) -> AnyArray:
    """The laws' values at the start. They are NaN where `values` break a law."""
    laws = tuple(system.reduced.equations.invariants.values())
    return system.reduced.evaluate(laws, values, system.reduced.start(values).y)


def laws_hold(model: BaseModel, system: Conserving) -> AnyArray:
    """Whether the laws hold at the model's values. Those of a bond graph always do."""
    if isinstance(model, Model) or not system.names:
        return True
    model = _undifferentiated(model)
    y = system.reduced.start(model.values).y
    # At a state of rest the terms would be rounding alone.
    away = y * np.random.default_rng(0).uniform(0.9, 0.99, len(y))
    cancel = _cancel(system, system.reduced.evaluate(system.own_terms, model.values, away))
    return (cancel & namespace(model).isfinite(totals(system, model.values))).all()


def drifts(model: BaseModel, pacing: Pacing, system: Conserving) -> AnyArray:
    if isinstance(model, Model):
        is_safe = surely_conserves(model.structure, pacing.stimulus == "conservative")
        return not is_safe and drift(model, pacing).drifts
    return bool(system.names) and ~_kept(model, pacing, system).all()


def why_it_drifts(model: BaseModel, pacing: Pacing, system: Conserving) -> str:
    if isinstance(model, Model):
        return drift(model, pacing).message
    broken = " and ".join(map(repr, itertools.compress(system.names, ~_kept(model, pacing, system))))
    return (
        f"{model.name} drifts, and has no paced steady state: each beat, the stimulus changes the conserved "
        f"quantity {broken}. `jaxbg audit FILE` says by how much, and which ion should carry the stimulus."
    )


def _kept(model: BaseModel, pacing: Pacing, system: Conserving) -> AnyArray:
    model = _undifferentiated(model)
    y, carried = system.reduced.start(model.values).y, float(pacing.stimulus == "conservative")
    terms = system.reduced.evaluate(system.stimulus_terms, model.values, y, 1.0, carried)
    return _cancel(system, terms * pacing.resolved(model).amplitude)


def _undifferentiated(model: AnyModel) -> AnyModel:
    """Outside jit and vmap this gives the numbers back, so that checking them compiles nothing."""
    return model.with_values(jax.lax.stop_gradient(model.values)) if is_traced(model) else model


def _cancel(system: Conserving, terms: AnyArray) -> AnyArray:
    terms = terms.reshape(len(system.names), -1)
    return abs(terms.sum(axis=1)) <= _BROKEN * abs(terms).sum(axis=1)
