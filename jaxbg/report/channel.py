"""A channel's predictions against its measurements."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from jaxbg.fit import Prediction
from jaxbg.report.figures import literal
from jaxbg.report.fit import draw_series, panel_grid


def plot_predictions(predictions: Sequence[Prediction]) -> Figure:
    """A panel for each, without the blanked samples."""
    is_long = any(len(prediction.values) > 500 for prediction in predictions)
    figure, panels = panel_grid(len(predictions), columns=1 if is_long else 2)
    for axes, prediction in zip(panels, predictions, strict=True):
        draw_series(axes, prediction.observed, prediction.values, "C0", alone=True)
        title = f"{literal(prediction.observed.name)}: RMSE over range {prediction.rmse_over_range:.3g}"
        axes.set_title(title, fontsize="medium" if is_long else "small")
        axes.legend(["data", "model"], frameon=False, fontsize="small", loc="lower right" if is_long else "best")
    return figure
