"""Getting the optional packages into the environment that needs them."""

import runpy
import sys
from pathlib import Path

import pytest

from jaxbg.errors import InputError, import_extra


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("jaxbg simulate --beats 10", ""),
        ("jaxbg audit models/Cell.CellML", "[cellml]"),
        ("jaxbg steady cell.mmt --json", "[cellml]"),
        ("pytest -n 2", "[dev]"),
        ("python -m benchmarks cellml models", "[benchmarks]"),
    ],
)
def test_the_launcher_installs_what_a_command_needs(command, extra):
    launcher = runpy.run_path(str(Path(__file__).parents[1] / "run.py"))
    assert launcher["extra_for"](command.split()) == extra


def test_the_advice_for_a_missing_package_names_the_running_interpreter():
    with pytest.raises(InputError) as caught:
        import_extra("no_such_package", "cellml")
    assert f"{sys.executable} -m pip install '.[cellml]'" in str(caught.value)
