"""The `jaxbg` command: finds the subcommand, and turns errors into one message and an exit status."""

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

import typer

import jaxbg
from jaxbg.errors import InputError, JaxbgError, unknown_name

# Each is a module of this package with a function, or a typer.Typer, named `command`.
# Only the one that runs is imported, which keeps start-up short.
COMMANDS = (
    "simulate",
    "moieties",
    "energy",
    "steady",
    "restitution",
    "sensitivity",
    "sweep",
    "fit",
    "export",
    "audit",
    "reproduce",
)


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            _application(arguments)(list(arguments), prog_name="jaxbg")
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if os.environ.get("JAXBG_TRACEBACK"):
            raise
        if isinstance(error, JaxbgError):
            print(f"Error: {error}", file=sys.stderr)
        else:
            print(f"Error: {error!r}. Set JAXBG_TRACEBACK=1 to see where, and report it.", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def main() -> None:
    # Importing and tracing make many objects and little garbage, and collecting it takes a tenth of a short run.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def _application(arguments: Sequence[str]) -> typer.Typer:
    application = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    application.callback()(_options)
    chosen = [name for name in arguments[:1] if not name.startswith("-")]
    if chosen and chosen[0] not in COMMANDS:
        raise unknown_name("command", chosen[0], COMMANDS)
    for name in chosen or COMMANDS:
        command = importlib.import_module(f"jaxbg.cli.{name}").command
        if isinstance(command, typer.Typer):
            application.add_typer(command, name=name)
        else:
            application.command(name)(command)
    return application


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxbg {jaxbg.__version__}")
        raise typer.Exit


def _options(
    version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    """A differentiable bond graph simulator for cell electrophysiology."""
