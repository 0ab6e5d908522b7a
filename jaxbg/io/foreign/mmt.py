"""Myokit's .mmt files. A file's script is never run."""

import warnings
from pathlib import Path

import myokit

from jaxbg.errors import InputError
from jaxbg.io.foreign.document import MAX_BYTES, Document, Pulses, Variable
from jaxbg.io.safe_xml import read_text


def read_mmt(path: Path) -> Document:
    model, protocol = _parse(path)
    variables = {original: _variable(path, original) for original in model.variables(deep=True)}
    # The states first and in the file's order, as Myokit has them.
    variables = {state: variables[state] for state in model.states()} | variables
    pace = model.binding("pace")
    document = Document(
        path,
        model.name() or path.stem,
        variables,
        time=variables[model.time()],
        pace=variables.get(pace),
        protocol=_pulses(path, protocol) if pace is not None and protocol else None,
    )
    if document.time.unit is None and isinstance(document.time.formula, myokit.Number):
        document.time.unit = document.time.formula.unit()
    return document


def _parse(path: Path) -> tuple[myokit.Model, myokit.Protocol | None]:
    text = read_text(path, MAX_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of syntax that Myokit means to retire
            model, protocol, _ = myokit.parse(text.split("\n"))
    except myokit.ParseError as error:
        problem = error.desc
        if isinstance(error.cause, myokit.CyclicalDependencyError):
            problem = f"algebraic loops are not supported. {problem} Solve for one of these"
        raise InputError(f"{path}, line {error.line}: {problem.rstrip('.')}.") from error
    except (myokit.MyokitError, ArithmeticError, ValueError, StopIteration) as error:
        raise InputError(f"{path} is not a valid Myokit model: {error}") from error
    if model is None:
        raise InputError(f"{path} has no [[model]] section. Give the file that holds the equations.")
    return model, protocol


def _variable(path: Path, original: myokit.Variable) -> Variable:
    token = getattr(original, "_token", None)  # Myokit has no public way to a variable's line
    tags = {original.label(), original.meta.get("oxmeta")}
    return Variable(
        original.name(),
        original.qname(),
        original.unit(),
        f"{path}, line {token[2]}" if token else str(path),
        formula=original.rhs(),
        initial=original.initial_value() if original.is_state() else None,
        tags={tag for tag in tags if tag},
    )


def _pulses(path: Path, protocol: myokit.Protocol) -> Pulses | None:
    events = [event for event in protocol.events() if event.level() and event.duration()]
    if not events:
        return None
    first = events[0]
    if any((event.level(), event.duration()) != (first.level(), first.duration()) for event in events):
        warnings.warn(f"{path}: the protocol has several kinds of event. The first is repeated.", stacklevel=2)
    period = first.period() or (events[1].start() - first.start() if len(events) > 1 else None)
    return Pulses(first.level(), first.start(), first.duration(), period)
