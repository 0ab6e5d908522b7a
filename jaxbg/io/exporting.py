"""What every writer needs of a model: its stimulus, and its rate constants in terms of amounts."""

import numpy as np

from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel, Stimulus
from jaxbg.network.model import Model, value_symbols
from jaxbg.network.notation import Side
from jaxbg.network.scheme import Step, scheme_of
from jaxbg.simulate.pacing import Pacing
from jaxbg.solve.expression import Expr
from jaxbg.solve.program import Program


def stored_stimulus(model: BaseModel, pacing: Pacing | None) -> Stimulus | None:
    """The model's own stimulus under the settings of `pacing`. A nonconservative one has no carrier."""
    settings = () if pacing is None else (pacing.period, pacing.amplitude, pacing.duration)
    if pacing is None or (model.structure.stimulus is None and all(value is None for value in settings)):
        return model.structure.stimulus
    if "V" not in model.names and model.structure.stimulus is None:
        raise InputError(f"{model.name} has no membrane to pace. Leave the pacing out, or add a Membrane.")
    pacing.schedule(model)  # which refuses a pulse that is longer than the period
    pulses = pacing.resolved(model)
    if len(np.unique(pulses.period)) > 1:
        raise InputError("A file holds one period. Give a single period in place of the list.")
    return pulses._replace(
        amplitude=float(pulses.amplitude),
        duration=float(pulses.duration),
        start=float(pulses.start),
        period=float(np.ravel(pulses.period)[0]),
        carrier=pulses.carrier if pacing.stimulus == "conservative" else None,
    )


def on_both_sides(step: Step) -> Side:
    reverse = dict(step.reverse)
    return tuple((name, min(count, reverse[name])) for name, count in step.forward if name in reverse)


def kappas_for_amounts(model: Model) -> np.ndarray:
    """An owner's multiplier is in its states' amounts. A law with no state as a factor needs it in kappa."""
    scheme = scheme_of(model.structure, lump=False)

    def effective(step: Step) -> Expr:
        factors = {"linear": on_both_sides(step), "source": ()}.get(step.law, step.forward)
        has_state = any(scheme.pools[name].owner for name, _ in factors)
        return step.kappa if has_state else step.kappa * scheme.multipliers[step.owner]

    return Program([value_symbols(model.structure)], [list(map(effective, scheme.steps))])(model.values)[0]
