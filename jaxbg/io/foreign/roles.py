"""Which variable is the voltage, a concentration or a current: from annotations, or else from names."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Container

import myokit

from jaxbg.io.foreign.document import Document, Variable

MILLIVOLT, MILLIMOLAR = myokit.parse_unit("mV"), myokit.parse_unit("mM")

# In the order of preference.
_VOLTAGE_NAMES = ("v", "v_?m", "e_?m?", "(membrane_?)?(potential|voltage)", "v_?m_?s")
_ION_NAMES = {"K": "potassium", "Na": "sodium", "Ca": "calcium"}
_CURRENT_TAG = re.compile(r"(membrane|SR)_\w+_current|I_\w+")


def find_voltage(document: Document, name: str | None) -> Variable | None:
    if name is not None:
        return document.named(name)
    if tagged := document.tagged("membrane_voltage", "membrane_potential"):
        return tagged
    states = [variable for variable in document.own if variable.is_state]
    in_volts = [state for state in states if state.factor_to(MILLIVOLT)]
    for pattern in _VOLTAGE_NAMES:
        named = [state for state in in_volts if re.fullmatch(pattern, state.name, re.IGNORECASE)]
        if len(named) == 1:
            return named[0]
    if len(in_volts) == 1:
        return in_volts[0]
    if in_volts:
        names = ", ".join(state.qualified for state in in_volts[:6])
        raise in_volts[0].problem(f"is one of several voltages ({names}). Choose one with --voltage-name.")
    # What is left is a voltage with no unit, or one that is worked out from the charge.
    named = [v for v in document.own if v.name in ("V", "Vm", "V_m") and v.formula is not None]
    named = [v for v in named if (v.is_state and v.unit is None) or v.factor_to(MILLIVOLT)]
    return named[0] if len(named) == 1 else None


def millivolts_in(voltage: Variable, initial: float) -> float:
    """How many mV make one of the voltage's units."""
    if factor := voltage.factor_to(MILLIVOLT):
        return factor
    if voltage.unit_name:
        raise voltage.problem(f"is in {voltage.unit}, so it is no voltage. Choose one with --voltage-name.")
    if not -150 < initial < -10:  # a resting potential in mV, and in no other unit
        raise voltage.problem("is the voltage, but has no unit. Give it one, such as mV.")
    return 1.0


def seconds_in(document: Document, has_voltage: bool) -> float:
    """How many seconds make one unit of the file's time."""
    time = document.time
    if factor := time.factor_to(myokit.units.s):
        return factor
    if time.unit_name:
        raise time.problem(f"is what the states are differentiated by, but {time.unit} is no unit of time.")
    if not has_voltage:
        return 1.0
    if document.protocol and (document.protocol.period or 0) >= 100:
        warnings.warn(
            f"{time.place}: {time.qualified} has no unit. It is taken to be in ms, since the protocol's "
            f"period is {document.protocol.period:g}. Add `in [ms]` to say so.",
            stacklevel=2,
        )
        return 1e-3
    raise time.problem("is the time, but has no unit. Give it one, such as ms or s.")


def find_concentration(document: Document, ion: str, inside: bool) -> Variable | None:
    """The bulk concentration of K, Na or Ca, if it has a unit of concentration."""
    place = "cytosolic" if inside else "extracellular"
    found = document.tagged(f"{place}_{_ION_NAMES[ion]}_concentration", f"{ion}_{'i' if inside else 'o'}")
    if found is None:
        pattern = f"{ion}_?{'(i|in|cyt|myo)' if inside else '(o|e|out|ext)'}"
        named = [v for v in document.own if re.fullmatch(pattern, v.name, re.I) and v.factor_to(MILLIMOLAR)]
        named = [variable for variable in named if variable.is_state] or named
        found = named[0] if len(named) == 1 else None
    return found if found and found.factor_to(MILLIMOLAR) else None


def find_currents(
    document: Document, voltage: Variable, varying: Container[Variable]
) -> dict[Variable, list[Variable]]:
    """Each current that can be scaled, with its parts. `varying` holds what changes with the states.

    A scale multiplies the parts, since it is they that the equations of the concentrations use.
    """

    def terms(formula: myokit.Expression) -> list[Variable | None]:
        """The variables that `formula` is a weighted sum of, with None for a term that is no variable."""
        if isinstance(formula, myokit.Name):
            variable = document.referred_to(formula).origin
            return [None if variable.is_state else variable] if variable in varying else []
        parts = [terms(operand) for operand in formula]
        found = [term for part in parts for term in part]
        is_linear = (
            isinstance(formula, myokit.Plus | myokit.Minus | myokit.PrefixPlus | myokit.PrefixMinus)
            or (isinstance(formula, myokit.Multiply) and not all(parts))
            or (isinstance(formula, myokit.Divide) and not parts[1])
        )
        return found if is_linear or not found else [None]

    known: dict[Variable, list[Variable]] = {}

    def parts_of(current: Variable) -> list[Variable]:
        if current not in known:
            inner = terms(current.formula)
            named = [term for term in inner if term and _is_part(term, current)]
            is_sum = bool(inner) and len(named) == len(inner)
            known[current] = list({p: None for t in named for p in parts_of(t)}) if is_sum else [current]
        return known[current]

    parts = [part for term in terms(voltage.formula) if term for part in parts_of(term)]
    users = Counter(
        variable
        for user in document.own
        if user.formula is not None
        for variable in {document.referred_to(name).origin for name in user.formula.references()}
    )
    # A current that only adds up fluxes would be scaled without the ions that those move.
    currents = {part: [part] for part in parts if not all(term and users[term] > 1 for term in terms(part.formula))}
    for variable in document.own:
        tags = [tag for tag in variable.tags if _CURRENT_TAG.fullmatch(tag) and "stimulus" not in tag]
        if tags and variable in varying and not variable.is_state:
            currents.setdefault(variable, parts_of(variable))
    return currents


def _is_part(term: Variable, current: Variable) -> bool:
    return (term.name[0] in "iI" and "inf" not in term.name) or (bool(term.unit_name) and term.unit == current.unit)


def short_names(document: Document, voltage: Variable | None) -> dict[Variable, str]:
    """A variable's own name if no other has it, or no other state. "V" is kept for the voltage."""
    holders: dict[str, list[Variable]] = defaultdict(list)
    for variable in document.own:
        holders[variable.name].append(variable)
    names = {variable: variable.qualified for variable in document.own}
    for name, variables in holders.items():
        first = [variable for variable in variables if variable.is_state] or variables
        if name == "V" and voltage is not None:
            first = [voltage] if voltage in variables else []
        if len(first) == 1:
            names[first[0]] = name
    return names
