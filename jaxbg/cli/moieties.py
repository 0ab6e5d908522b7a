"""jaxbg moieties"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxbg.analysis.drift import drift
from jaxbg.analysis.starts import Setting, compare_starts, nearest_start
from jaxbg.cli.options import Setup, assignments, runs_model
from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table
from jaxbg.errors import InputError
from jaxbg.files import write_csv
from jaxbg.io.formats import SBML_ENDINGS
from jaxbg.network.base import BaseModel
from jaxbg.network.moieties import Moiety, formula, moieties
from jaxbg.network.moieties_basis import conservation_laws

_NEED_A_MODEL = ("variant", "ic", "changes", "scale", "compare", "compare_ic", "total")


@runs_model
def _of_model(
    setup: Setup,
    compare: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Compare with the start that has this value."),
    ] = None,
    compare_ic: Annotated[
        int | None, typer.Option(metavar="1|2|3", help="Compare with one of the paper's initial conditions.")
    ] = None,
    total: Annotated[
        list[str] | None, typer.Option(metavar="MOIETY=FMOL", help="Find the nearest start with this total.")
    ] = None,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """List what a model conserves, and tell whether pacing will make it drift."""
    model = setup.model
    found = list(moieties(model))
    result = {"unit": "fmol", **_foretold(setup)}
    if compare or compare_ic is not None:
        other = _with_ic(model, compare_ic).set(assignments("--compare", compare))
        comparison = compare_starts(model, other)
        result["comparison"] = {
            "can_share_steady_state": comparison.can_share_steady_state,
            "settings": [setting._asdict() for setting in comparison.settings],
            "message": comparison.message,
        }
    if total:
        nearest = nearest_start(model, assignments("--total", total))  # type: ignore[arg-type]
        result["nearest_start"] = {
            name: nearest[name] for name in model.names if abs(nearest[name] - model[name]) > 1e-14 * abs(model[name])
        }
    _report(model.name, found, result, out, as_json)
    if total and not as_json:
        rows = [(name, model[name], f"{value:.12g}") for name, value in result["nearest_start"].items()]
        print_table("The nearest start with these totals", ["name", "now", "nearest"], rows)


@functools.wraps(_of_model)
def command(**options: Any) -> None:
    # The moieties of an SBML file need its stoichiometry alone, so its rate laws can be of any kind.
    is_sbml = Path(options["model"]).suffix.lower() in SBML_ENDINGS
    if is_sbml and not any(options[name] for name in _NEED_A_MODEL):
        from jaxbg.io.sbml_import import read_stoichiometry

        network = read_stoichiometry(options["model"])
        if not network.has_membrane:
            found = [
                Moiety(name, dict(law), sum(count * network.amounts[s] for s, count in law.items()))
                for name, law in conservation_laws(network.changes, network.chemostats, network.amounts).items()
            ]
            result = {"unit": network.unit, **_unstimulated(network.name)}
            _report(network.name, found, result, options["out"], options["as_json"])
            return
    _of_model(**options)


def _unstimulated(name: str) -> dict[str, Any]:
    message = f"{name} has no stimulus that could make it drift."
    return {"drifts": False, "change_per_beat_fmol": {}, "carriers": [], "message": message}


def _foretold(setup: Setup) -> dict[str, Any]:
    structure = setup.model.structure
    has_pulse = structure.stimulus or {"amplitude", "duration"} & set(setup.pulse)
    if not (structure.has_membrane and has_pulse):
        return _unstimulated(structure.name)
    found = drift(setup.model, setup.pacing())
    return {
        "drifts": found.drifts,
        "change_per_beat_fmol": found.broken,
        "carriers": [carrier._asdict() for carrier in found.carriers],
        "message": found.message,
    }


def _with_ic(model: BaseModel, ic: int | None) -> BaseModel:
    if ic is None:
        return model
    from jaxbg.cardiac.whole_cell import cell

    other, ions = cell(ic=ic), ("Ki", "Ke", "Nai", "Nae")
    if model.name != other.name:
        raise InputError("--compare-ic applies to the cardiac cell alone. Use --compare NAME=VALUE.")
    return model.set({name: other[name] for name in ions})


def _report(name: str, found: Sequence[Moiety], result: Mapping[str, Any], out: Path | None, as_json: bool) -> None:
    rows = [(moiety.name, moiety.value, formula(moiety.coefficients)) for moiety in found]
    if out:
        _write(found, out)
    if as_json:
        listed = [m._replace(coefficients={s: float(n) for s, n in m.coefficients.items()}) for m in found]
        print_json({"moieties": [moiety._asdict() for moiety in listed], **result})
        return
    print_table(f"{name}: {len(found)} conserved moieties", ["moiety", result["unit"], "sum"], rows)
    print(result["message"])
    if comparison := result.get("comparison"):
        settings = [{**row, "differs": "yes" if row["differs"] else ""} for row in comparison["settings"]]
        print()
        print_table("The two starts", Setting._fields, [list(row.values()) for row in settings])
        print(comparison["message"])
    if out:
        print(f"The moieties are in {out}.")


def _write(found: Sequence[Moiety], folder: Path) -> None:
    import pandas as pd

    rows = [(m.name, float(m.value), s, float(n)) for m in found for s, n in m.coefficients.items()]
    write_csv(folder / "moieties.csv", pd.DataFrame(rows, columns=["moiety", "value", "species", "coefficient"]))
