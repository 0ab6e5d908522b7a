"""The options of every command that runs a model."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import typer

from jaxbg.cli.models import find_model
from jaxbg.errors import InputError
from jaxbg.network.base import BaseModel
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.solvers import DEFAULT_SOLVER, SOLVERS, chosen_solver


class Setup(NamedTuple):
    model: BaseModel
    pulse: dict[str, Any]  # keywords for Pacing
    solving: dict[str, Any]  # keywords for simulate

    def pacing(self, beats: int = 1) -> Pacing:
        return Pacing(beats=beats, **self.pulse)


def _option(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


def assignments(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    """NAME=VALUE pairs. The values stay text, for the model to check."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise InputError(f"Cannot read {flag} {text!r}. Write it as NAME=NUMBER, such as {flag} K=0.5.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} two values. Keep one.")
    return pairs


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _setup(
    model: Annotated[str, typer.Argument(metavar="[MODEL]", help="A file, or a built-in name.")] = "cardiac",
    variant: Annotated[
        str | None, _option("Model", "Which ions vary: all, those inside (default), none.", metavar="A|B|C")
    ] = None,
    ic: Annotated[int | None, _option("Model", "The paper's initial condition.", metavar="1|2|3")] = None,
    calcium_inactivation: Annotated[
        str | None, _option("Model", "Of the L-type channel.", metavar="simulated|intended")
    ] = None,
    changes: Annotated[
        list[str] | None, _option("Model", "A species in mM, or a parameter.", "--set", metavar="NAME=VALUE")
    ] = None,
    scale: Annotated[
        list[str] | None, _option("Model", "Scale a channel or a transporter.", metavar="NAME=FACTOR")
    ] = None,
    rebalance: Annotated[
        bool, _option("Model", "Take the nearest constants that keep detailed balance.", "--rebalance")
    ] = False,
    voltage_name: Annotated[str | None, _option("Model", "The voltage of a CellML or Myokit file.")] = None,
    stimulus_name: Annotated[str | None, _option("Model", "The stimulus of a CellML or Myokit file.")] = None,
    period: Annotated[float | None, _option("Pacing", "Between pulses.", metavar="SECONDS")] = None,
    stimulus: Annotated[
        str, _option("Pacing", "Whether an ion carries it.", metavar="conservative|nonconservative")
    ] = "conservative",
    stimulus_amplitude: Annotated[float | None, _option("Pacing", "Depolarising.", metavar="A/F")] = None,
    stimulus_duration: Annotated[float | None, _option("Pacing", "Of the pulse.", metavar="SECONDS")] = None,
    baseline: Annotated[
        str | None, _option("Pacing", "The voltage that APD90 falls towards.", metavar="end|diastolic")
    ] = None,
    solver: Annotated[
        str, _option("Solver", f"Default: {DEFAULT_SOLVER}.", metavar="|".join(SOLVERS))
    ] = DEFAULT_SOLVER,
    rtol: Annotated[float | None, _option("Solver", "The relative tolerance of each step.")] = None,
    voltage: Annotated[
        str, _option("Solver", "The form of the voltage.", metavar="differential|algebraic")
    ] = "differential",
) -> Setup:
    chosen_solver(solver, rtol)
    cell_options = _given(variant=variant and variant.upper(), ic=ic, calcium_inactivation=calcium_inactivation)
    found = find_model(
        model,
        cell_options,
        _given(voltage=voltage_name, stimulus=stimulus_name),
        **_given(rebalance=rebalance or None),
    )
    pulse = _given(period=period, amplitude=stimulus_amplitude, duration=stimulus_duration, baseline=baseline)
    setup = Setup(
        found.set(assignments("--set", changes)).scale(assignments("--scale", scale)),
        pulse | {"stimulus": stimulus},
        {"solver": solver, "rtol": rtol, "voltage": voltage},
    )
    setup.pacing()
    return setup


def runs_model(
    command: Callable[..., None], prepare: Callable[[dict[str, Any]], None] | None = None
) -> Callable[..., None]:
    """Give a command MODEL and the common options. It gets them as its first parameter, a `Setup`."""
    common = inspect.signature(_setup).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def with_setup(**options: Any) -> None:
        if prepare:
            prepare(options)
        command(_setup(**{name: options.pop(name) for name in common}), **options)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*common.values(), *own)]
    with_setup.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_setup.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_setup
