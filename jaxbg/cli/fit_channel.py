"""jaxbg fit channel"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxbg.cli.output import JsonFlag, OutFolder, print_json, print_table, progress
from jaxbg.errors import ComputationError, InputError
from jaxbg.files import write_csv

if TYPE_CHECKING:
    from jaxbg.fit import ChannelFit, Prediction
    from jaxbg.network.model import Model


def _pairs(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def command(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="herg, cardiac, or a model file.")],
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="Recordings (CSV, Myokit zip, ABF), or tables of curves (CSV)."),
    ],
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="If the model has several.")] = None,
    changes: Annotated[
        list[str] | None, _pairs("--set", "NAME=VALUE", "A species in mM, or a parameter to hold.")
    ] = None,
    temperature_c: Annotated[
        float | None, typer.Option(help="Of the experiment. Default: the model's, which for herg is 21.4.")
    ] = None,
    blank_ms: Annotated[float, typer.Option(min=0, help="Left out after each voltage step.")] = 5.0,
    predict: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Data to predict, and not to fit.")] = None,
    columns: Annotated[
        list[str] | None, _pairs("--column", "QUANTITY=NAME", "Which is the time, voltage, current or sweep.")
    ] = None,
    units: Annotated[
        list[str] | None, _pairs("--unit", "QUANTITY=UNIT", "Where a file states none, as in current=pA.")
    ] = None,
    starts: Annotated[int, typer.Option(min=1, max=10_000, help="How many random starts.")] = 12,
    from_model: Annotated[
        bool, typer.Option("--from-model", help="Make the model's own values the first start.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Of the random starts.")] = 0,
    out: OutFolder = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a channel to voltage clamp recordings, or to steady states and time constants."""
    from jaxbg.cli.options import assignments
    from jaxbg.fit import fit_channel
    from jaxbg.fit.channel_problem import compared, named_apart
    from jaxbg.fit.gating import find_channel
    from jaxbg.io.recordings import read_channel_data

    held = assignments("--set", changes)
    start = _model(model, temperature_c).set(held)
    spec = find_channel(start, channel)
    reading = {"columns": assignments("--column", columns), "units": assignments("--unit", units)}
    fitted, unfitted = (
        [found for path in paths for found in read_channel_data(path, **reading)] for paths in (data, predict or [])
    )
    unfitted = named_apart(unfitted) if unfitted else []
    for measurement in unfitted:  # A fault in one should show before the fit, and not after it.
        compared(spec, measurement, blank_ms / 1e3)
    with progress("Fitting") as report:
        result = fit_channel(
            start,
            fitted,
            channel=channel,
            blank=blank_ms / 1e3,
            fixed={name: float(start[name]) for name in held},
            from_model=from_model,
            starts=starts,
            seed=seed,
            progress=report,
        )
    predictions = {measurement.name: result.predict(measurement) for measurement in unfitted}
    summary = _summary(result, predictions, is_herg=model == "herg")
    summary["notes"] += [note for found in (*fitted, *unfitted) for note in getattr(found, "notes", ())]
    if as_json:
        print_json(summary)
    else:
        _print(summary)
    if out:
        _write(result, predictions, summary, out)
        if not as_json:
            print(f"The fitted model, its tables and its figures are in {out}.")
    if not result.fit.converged:
        raise ComputationError(f"{result.fit.message} Or try more --starts, or another --seed.")


def _model(source: str, temperature_c: float | None) -> "Model":
    from jaxbg.cardiac.herg import herg, kelvin
    from jaxbg.cli.models import find_model
    from jaxbg.network.model import Model

    if source == "herg" and temperature_c is not None:
        return herg(temperature_c)
    model = find_model(source, {}, {})
    if not isinstance(model, Model):
        raise InputError(f"{source} is given as equations. Describe the channel in a model file (.yaml).")
    if temperature_c is None:
        return model
    constants = model.constants._replace(temperature=kelvin(temperature_c))
    return Model(model.parts(), name=model.name, constants=constants)


def _summary(result: "ChannelFit", predictions: dict[str, "Prediction"], is_herg: bool) -> dict[str, Any]:
    from jaxbg.cardiac.herg import UNITS, ZERO_CELSIUS, beattie_parameters

    summary = result.fit.summary()
    summary["fitted"] = list(result.fit.parameters)  # in the order of the correlations
    if is_herg:
        for key, beattie in (
            ("parameters", beattie_parameters(result.model)),
            ("standard_errors", result.standard_errors_of(beattie_parameters)),
            ("units", UNITS),
        ):
            summary[key] = {**beattie, **summary[key]}
    return summary | {
        "channel": result.channel,
        "rmse_over_range": result.rmse_over_range,
        "rates": result.rates,
        "data": {name: _quality(prediction) for name, prediction in result.predictions.items()},
        "predictions": {name: _quality(prediction) for name, prediction in predictions.items()},
        "temperature_c": round(result.model.constants.temperature - ZERO_CELSIUS, 9),
        "seed": result.fit.seed,
    }


def _quality(prediction: "Prediction") -> dict[str, Any]:
    blanked = prediction.observed.weight == 0
    return {"rmse_over_range": prediction.rmse_over_range, "points": blanked.size, "blanked": blanked.sum()}


def _parameter_rows(summary: dict[str, Any]) -> list[tuple[Any, ...]]:
    return [
        (name, value, summary["standard_errors"].get(name), summary["units"].get(name, "(held)"))
        for name, value in summary["parameters"].items()
    ]


def _print(summary: dict[str, Any]) -> None:
    title = f"{summary['channel']} at {summary['temperature_c']:g} C"
    print_table(title, ["parameter", "value", "standard error", "unit"], _parameter_rows(summary))
    print_table(
        "Rates: forward kf exp(zf FV/RT), back kr exp(zr FV/RT)",
        ["transition", "kf (1/s)", "zf", "kr (1/s)", "zr"],
        [(name, *rates.values()) for name, rates in summary["rates"].items()],
    )
    print_table(
        f"{summary['agreed']} of {summary['starts']} starts agreed",
        ["data", "use", "RMSE over range", "points", "blanked"],
        [
            (name, use, *quality.values())
            for key, use in (("data", "fitted"), ("predictions", "predicted"))
            for name, quality in summary[key].items()
        ],
    )
    for note in summary["notes"]:
        print(note)


def _write(result: "ChannelFit", predictions: dict[str, "Prediction"], summary: dict[str, Any], folder: Path) -> None:
    import pandas as pd

    from jaxbg.io.formats import save_model
    from jaxbg.report.channel import plot_predictions
    from jaxbg.report.figures import save_figure

    result.fit.save(folder / "fit.json")
    save_model(result.model, folder / "fitted.yaml")
    rows = _parameter_rows(summary)
    write_csv(folder / "parameters.csv", pd.DataFrame(rows, columns=["name", "value", "standard_error", "unit"]))
    for stem, group in (("fit", result.predictions), ("prediction", predictions)):
        for number, (observed, values) in enumerate(group.values(), 1):
            columns = {
                observed.x_label: observed.x,
                observed.y_label: observed.y,
                f"model {observed.y_label}": values,
            }
            table = pd.DataFrame(columns | {"blanked": observed.weight == 0})
            write_csv(folder / f"{stem}_{number}.csv", table)
        if group:
            save_figure(plot_predictions(list(group.values())), folder / f"{stem}.png")
