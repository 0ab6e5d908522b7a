"""A document as an `EquationModel`: in seconds, mV and mM, with the protocol in place of its stimulus."""

import dataclasses

import numpy as np

from jaxbg.io.foreign import roles
from jaxbg.io.foreign.document import Document, Variable
from jaxbg.io.foreign.floors import error_floors
from jaxbg.io.foreign.singularities import remove_singularities, saturate_sigmoids
from jaxbg.io.foreign.stimulus import Driven, driven
from jaxbg.io.foreign.system import TIME, FileSystem
from jaxbg.network.base import Quantity
from jaxbg.reduce.equations import DRIVE, EquationModel, Equations, Output, State
from jaxbg.reduce.imported import CLOCK, ImportedStructure
from jaxbg.solve.expression import ONE, Expr, as_expr, depending_on, substitute, symbol, symbols, walk
from jaxbg.solve.factors import factors_of, multiply_out

_REPORTED = {"Ki_mM": ("K", True), "Nai_mM": ("Na", True), "Ke_mM": ("K", False), "Nae_mM": ("Na", False)}


def assemble(document: Document, voltage_name: str | None, stimulus_name: str | None) -> EquationModel:
    system = FileSystem(document, voltage_name)
    paced = driven(system, stimulus_name)
    calcium = roles.find_concentration(document, "Ca", inside=True)
    # What turns a state's own unit into the solver's.
    factors = dict.fromkeys(paced.rates, ONE)
    if system.voltage is not None:
        factors[system.voltage] = as_expr(system.millivolts)
    calcium_state = _calcium_state(system, paced, calcium)
    factors |= calcium_state

    *own_symbols, clock = symbols("y", len(factors) + 1)
    scaled = dict(zip(factors, own_symbols, strict=True))
    renaming = {system.symbols[v]: scaled[v] / factor for v, factor in factors.items()}
    outputs, reported = _outputs(system, paced)
    rates = [paced.rates[v] * (factor / system.seconds) for v, factor in factors.items()]
    uses_time = TIME in set(walk(rates))
    timed = set() if uses_time else depending_on((output.expression for output in outputs.values()), [TIME])
    outputs = {name: output for name, output in outputs.items() if output.expression not in timed}
    roots = [*rates, *(output.expression for output in outputs.values())]
    roots = substitute(_made_safe(system, roots), renaming | {TIME: clock / system.seconds})
    rates, shown = roots[: len(rates)], roots[len(rates) :]
    outputs = {name: Output(new, old.unit) for (name, old), new in zip(outputs.items(), shown, strict=True)}

    floors = error_floors(system, paced.rates)
    states = []
    restart: dict[str, Expr] = {}
    for (variable, factor), rate in zip(factors.items(), rates, strict=True):
        initial, resumed = _start(system, variable, factor, scaled[variable])
        floor = floors[variable] * factor
        states.append(State(system.names[variable], scaled[variable], initial, rate, floor))
        restart |= resumed
    if uses_time:
        states.append(State(CLOCK, clock, system.add(Quantity(CLOCK, "s", "initial"), 0.0), ONE, ONE))
        restart[CLOCK] = clock

    order = list(factors)
    equations = Equations(
        states=tuple(states),
        outputs=outputs,
        restart=restart,
        voltage=order.index(system.voltage) if system.voltage else None,
        calcium=next(map(order.index, calcium_state), None),
        reported=reported,
    )
    if calcium is not None and calcium not in system.varying and calcium in paced.values:
        fixed = paced.values[calcium] * (calcium.factor_to(roles.MILLIMOLAR) or 1.0)
        equations = dataclasses.replace(equations, fixed_calcium=None if fixed in timed else fixed)
    _check_start(system, paced)
    return _model(system, paced, equations)


def _made_safe(system: FileSystem, roots: list[Expr]) -> list[Expr]:
    probes = {node: np.array([value]) for node, value in system.point.items()}
    if system.voltage is not None:
        probes[system.symbols[system.voltage]] = np.linspace(-150, 100, 6) / system.millivolts
    smooth = remove_singularities(roots, list(system.symbols.values()), system.point)
    return saturate_sigmoids(
        smooth, probes, [own for state, own in system.symbols.items() if state is not system.voltage]
    )


def _calcium_state(system: FileSystem, paced: Driven, calcium: Variable | None) -> dict[Variable, Expr]:
    """The state that calcium is a multiple of, such as its amount, with the multiple that gives mM."""
    if calcium is None or calcium not in system.varying:
        return {}
    factors = factors_of(paced.values[calcium] * (calcium.factor_to(roles.MILLIMOLAR) or 1.0))
    for state, own in system.symbols.items():
        if factors.get(own) == 1:
            multiple = multiply_out(factors | {own: 0})
            if {*system.symbols.values(), TIME, DRIVE}.isdisjoint(walk([multiple])):
                return {state: multiple}
    return {}


def _start(system: FileSystem, state: Variable, factor: Expr, y: Expr) -> tuple[Expr, dict[str, Expr]]:
    """The state's initial value in the solver's unit, and how a new run goes on from `y`."""
    name, initial = system.names[state], system.initials[state]
    to_shown = system.millivolts if state is system.voltage else 1.0
    value = system.value(initial)
    own = system.add(system.quantity(state, "initial", value), value * to_shown)
    # Where the file works it out from constants, it still follows them.
    moved = (initial - value) * factor
    return own * (factor / to_shown) + moved, {name: (y - moved) / (factor / to_shown)}


def _outputs(system: FileSystem, paced: Driven) -> tuple[dict[str, Output], dict[str, str]]:
    """The states, the other variables that change, and the currents. The voltage is "V" too, in mV."""
    names, values = system.names, paced.values
    outputs: dict[str, Output] = {}
    if system.voltage is not None:
        outputs["V"] = outputs[names[system.voltage]] = Output(values[system.voltage] * system.millivolts, "mV")
    for variable in (*system.states, *system.document.own):
        if variable in system.varying or variable is paced.variable:
            outputs.setdefault(names[variable], Output(values[variable], variable.unit_name))
    outputs |= {f"current:{names[current]}": outputs[names[current]] for current in system.currents}
    if paced.variable is not None:
        outputs["current:stimulus"] = outputs[names[paced.variable]]

    reported = {}
    for key, (ion, inside) in _REPORTED.items():
        level = roles.find_concentration(system.document, ion, inside)
        if level is not None and level in values and TIME not in set(walk([values[level]])):
            factor = level.factor_to(roles.MILLIMOLAR) or 1.0
            reported[key] = names[level] if factor == 1 else f"{names[level]} in mM"
            outputs[reported[key]] = Output(values[level] * factor, "mM")
    return outputs, reported


def _check_start(system: FileSystem, paced: Driven) -> None:
    """Name the first variable that is not finite at the start, which the solver could not."""
    roots = [*paced.rates.values(), *paced.values.values()]
    if np.isfinite(system.evaluate(roots[: len(paced.rates)])).all():
        return
    numbers = system.evaluate(_made_safe(system, roots))
    failing = [v for v, number in zip(paced.rates, numbers, strict=False) if not np.isfinite(number)]
    if failing:
        under = set(walk([paced.rates[failing[0]]]))
        pairs = zip(paced.values, numbers[len(paced.rates) :], strict=True)
        causes = [v for v, number in pairs if not np.isfinite(number) and paced.values[v] in under]
        raise (causes or failing)[0].problem("is not finite at the start. Check it and the values that it uses.")


def _model(system: FileSystem, paced: Driven, equations: Equations) -> EquationModel:
    """With the quantities that the equations use: initial values, then parameters, then scales."""
    roots = [expression for state in equations.states for expression in (state.initial, state.rate)]
    roots += [output.expression for output in equations.outputs.values()]
    used = set(walk([*roots, equations.fixed_calcium or ONE]))
    quantities = sorted((q for q in system.quantities if symbol(q.name) in used), key=lambda q: q.kind)
    defaults = tuple(system.point[symbol(quantity.name)] for quantity in quantities)
    values = np.array(defaults)
    values.flags.writeable = False
    name = system.document.name
    return EquationModel(values, ImportedStructure(name, tuple(quantities), paced.stimulus, equations, defaults))
