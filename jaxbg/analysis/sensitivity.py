"""Local sensitivities: of one number, of a trace, and of a steady state to the moieties' totals."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbg.analysis.pacings import repaced
from jaxbg.analysis.sensitivity_result import Sensitivity, TraceSensitivity
from jaxbg.analysis.steady import steady_state
from jaxbg.analysis.steady_laws import conserving, totals
from jaxbg.analysis.steady_result import SteadyState
from jaxbg.errors import ComputationError, InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.model import Model
from jaxbg.network.moieties import moieties
from jaxbg.reduce.reduced import Form, reduced
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol
from jaxbg.simulate.solution import Solution
from jaxbg.solve.program import AnyArray, is_traced

# The error of a derivative is some hundred times the tolerance of the steps, and is to stay below 1e-3.
DEFAULT_RTOL = 1e-8
PULSE_UNITS = {"period": "s", "amplitude": "A/F", "duration": "s"}
_DIRECTIONS = 8  # that are carried through a run together
_MOST_TRACE_NUMBERS = 10**8

Output = str | Callable[[Any], AnyArray]


def sensitivity(
    model: BaseModel,
    protocol: Protocol | None = None,
    of: Output = "apd90_ms",
    *,
    steady: bool = False,
    **solving: Any,
) -> Sensitivity:
    """How one output answers to each of the model's numbers, and to the pulse's, from one reverse pass.

    of: a biomarker of the last beat, the last value of a species or state, or a function from the run (or the
        steady state) to a number.
    steady: at the steady state. Its protocol is a `Pacing`, or none for the state of rest.
    solving: options of `simulate` or `steady_state`. Here `rtol` is 1e-8 by default.
    """
    measure = _measurer(model, protocol, of, steady, solving)
    value, unit = _plain_output(measure, model, protocol, of)
    pulse = _pulse_settings(model, protocol)

    def output(values: AnyArray, settings: dict[str, AnyArray]) -> AnyArray:
        return _output(measure(model.with_values(values), _with_pulse(protocol, settings)), of)

    by_values, by_pulse = jax.grad(output, (0, 1))(jnp.asarray(model.values), pulse)
    derivatives = np.where(_breaks_laws(model) if steady else False, np.nan, by_values)
    return Sensitivity(
        _label(of),
        value,
        unit,
        names=(*model.names, *(f"pacing:{name}" for name in pulse)),
        inputs=np.array([*model.values, *pulse.values()]),
        input_units=(
            *(quantity.unit for quantity in model.quantities),
            *(PULSE_UNITS[name] for name in pulse),
        ),
        derivatives=np.array([*derivatives, *(by_pulse[name] for name in pulse)]),
    )


def moiety_sensitivity(
    model: BaseModel, protocol: Protocol | None = None, of: Output = "apd90_ms", **solving: Any
) -> Sensitivity:
    """How an output of the steady state answers to each moiety's total, while the other totals stay.

    For a model that is given as equations, the conservation laws that `audit` finds stand for the moieties.
    """
    return by_totals(model, sensitivity(model, protocol, of, steady=True, **solving))


def by_totals(model: BaseModel, steady: Sensitivity) -> Sensitivity:
    """A start acts on the steady state through the totals alone, so solve the chain rule for theirs."""
    function: Callable[[AnyArray], AnyArray]
    if isinstance(model, Model):
        names, unit = moieties(model).names, "fmol"
        function = lambda values: moieties(model.with_values(values)).values  # noqa: E731
    else:
        system = conserving(model, Form())
        names, unit, function = system.names, "", functools.partial(totals, system)
    starts = [
        q.kind == "initial" or (isinstance(model, Model) and q.name.startswith("count:")) for q in model.quantities
    ]
    derivatives = np.zeros(0)
    if names:
        slopes = np.asarray(jax.jacrev(function)(jnp.asarray(model.values))).T[starts]
        # Amounts differ by many orders of magnitude, so both sides are equilibrated.
        rows = 1 / np.maximum(np.abs(slopes).max(axis=1), 1e-100) * slopes.any(axis=1)
        columns = 1 / np.maximum(np.abs(slopes * rows[:, None]).max(axis=0), 1e-100)
        known = rows * steady.derivatives[: len(starts)][starts]
        derivatives = columns * np.linalg.lstsq(slopes * rows[:, None] * columns, known, rcond=None)[0]
    amounts = np.asarray(function(model.values)) if names else np.zeros(0)
    return Sensitivity(steady.of, steady.value, steady.unit, names, amounts, (unit,) * len(names), derivatives)


def trace_sensitivity(
    model: BaseModel,
    protocol: Protocol,
    of: str = "V",
    by: Iterable[str] | None = None,
    *,
    steady: bool = False,
    times: Any = None,
    **solving: Any,
) -> TraceSensitivity:
    """d trace / d ln(input) over the last beat, the first beat of the steady cycle, or an unpaced run.

    by: the inputs. By default, the scales of the channels and transporters, or without those, all parameters.
    times: in s from the start of the beat or the run.
    """
    _check_request(model, protocol, steady)
    if steady and not isinstance(protocol, Pacing):
        raise InputError("A state of rest has no trace over time. Pace the model, or follow it for a duration.")
    names = _chosen_inputs(model, by)
    solving = _with_tolerance(solving)

    def run(model: BaseModel, times: Any) -> Solution:
        if steady:
            return steady_state(model, protocol, **solving).simulate(1, times=times)  # type: ignore[arg-type]
        return simulate(model, protocol, times=times, **solving)

    plain = run(model, times)
    unit = plain.unit(of)
    if len(names) * len(plain.t) > _MOST_TRACE_NUMBERS:
        raise InputError("These sensitivities would take more than 800 MB. Ask for fewer inputs or times.")
    if times is None:
        # The default times begin where the last window does.
        times = np.minimum(plain.t - plain.t[0], (plain.t[-1] - plain.t[0]) * (1 - 1e-12))
    values = jnp.asarray(model.values)

    def change(direction: AnyArray) -> AnyArray:
        return jax.jvp(lambda values: run(model.with_values(values), times)[of], (values,), (direction,))[1]

    positions = np.array([model.position(name) for name in names])
    # The last group is filled up, so that all share one compiled shape.
    groups = np.resize(positions, (-(-len(names) // _DIRECTIONS), min(len(names), _DIRECTIONS)))
    columns = np.arange(len(values))
    changes = np.concatenate([jax.vmap(change)((group[:, None] == columns) * model.values) for group in groups])
    changes = np.where(_breaks_laws(model)[positions, None] if steady else False, np.nan, changes[: len(names)])
    return TraceSensitivity(of, unit, np.ravel(times), np.asarray(plain[of]), names, changes.T)


def _check_request(model: Any, protocol: Any, steady: bool) -> None:
    if not isinstance(model, BaseModel) or not (isinstance(protocol, Protocol) or (steady and protocol is None)):
        raise InputError("A sensitivity takes a model and then a protocol, such as Pacing(beats=10).")
    if is_traced(model, protocol) or np.ndim(model.values) != 1:
        raise InputError(
            "A table of sensitivities is for one model, outside jit and vmap. Inside them, apply jax.grad to "
            "simulate or steady_state."
        )


def _with_tolerance(solving: dict[str, Any]) -> dict[str, Any]:
    return solving | {"rtol": DEFAULT_RTOL if solving.get("rtol") is None else solving["rtol"]}


def _measurer(model: BaseModel, protocol: Any, of: Output, steady: bool, solving: dict[str, Any]) -> Callable[..., Any]:
    _check_request(model, protocol, steady)
    if steady:
        return functools.partial(steady_state, **_with_tolerance(solving))
    needs_trace = callable(of) or of.startswith(("flux:", "current:", "supply:"))
    return functools.partial(simulate, **{"traces": "last" if needs_trace else None, **_with_tolerance(solving)})


def _output(result: Solution | SteadyState, of: Output) -> AnyArray:
    if callable(of):
        return of(result)
    if isinstance(result, SteadyState):
        return result[of]
    biomarkers = {} if result.paced is None else result.beats.columns
    if of in biomarkers:
        return biomarkers[of][-1]
    if of not in result.names:
        raise unknown_name("biomarker or output", of, [*biomarkers, *result.names])
    return result[of][-1] if len(result.t) else result.final[of]


def _plain_output(measure: Callable[..., Any], model: BaseModel, protocol: Any, of: Output) -> tuple[float, str]:
    """The output and its unit, from outside any transformation, where a failure can say why."""
    result = measure(model, protocol)
    value = _output(result, of)
    if np.ndim(value):
        raise InputError("The output must be one number. For a trace, use trace_sensitivity.")
    if not np.isfinite(value):
        reason = None
        if of == "apd90_ms":
            reason = (result.beat if isinstance(result, SteadyState) else result.beats[-1]).reasons
        raise ComputationError(
            f"{_label(of)} has no value here, so it has no sensitivities: {reason or 'it is not finite'}."
        )
    if callable(of):
        return float(value), ""
    outputs = reduced(model.structure, result.form).equations.outputs
    return float(value), outputs[of].unit if of in outputs else of.rsplit("_", 1)[-1]


def _label(of: Output) -> str:
    return of if isinstance(of, str) else getattr(of, "__name__", "output").replace("<lambda>", "output")


def _pulse_settings(model: BaseModel, protocol: Protocol | None) -> dict[str, float]:
    if not isinstance(protocol, Pacing):
        return {}
    pulse = protocol.resolved(model)
    return {name: float(getattr(pulse, name)) for name in PULSE_UNITS if not np.ndim(getattr(pulse, name))}


def _with_pulse(protocol: Any, settings: dict[str, AnyArray]) -> Any:
    return repaced(protocol, **settings) if settings else protocol


def _breaks_laws(model: BaseModel) -> np.ndarray:
    """The values that a conservation law needs just as they are. With any other, there is no steady state."""
    if isinstance(model, Model) or not (system := conserving(model, Form())).names:
        return np.zeros(len(model.values), dtype=bool)
    nudged = model.values + np.diag(1e-6 * np.abs(model.values))
    return ~np.isfinite(totals(system, nudged)).all(axis=1)


def _chosen_inputs(model: BaseModel, by: Iterable[str] | None) -> tuple[str, ...]:
    if by is None:
        by_kind = [[q.name for q in model.quantities if q.kind == kind] for kind in ("scale", "parameter")]
        by = by_kind[0] or by_kind[1] or model.names
    names = tuple(dict.fromkeys([by] if isinstance(by, str) else by))
    if not names:
        raise InputError("No input was named. Name some, such as 'scale:K', or leave the list out.")
    for name in names:
        model.position(name)
    return names
