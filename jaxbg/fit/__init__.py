"""Least-squares fits by gradient, from many starts, with what the data leave uncertain."""

from jaxbg.fit.cell import fit_cell
from jaxbg.fit.cell_data import Biomarker, Trace
from jaxbg.fit.channel import ChannelFit, Prediction, channel_current, fit_channel, predict_channel
from jaxbg.fit.measurements import Curve, Recording
from jaxbg.fit.optimise import least_squares
from jaxbg.fit.parameters import Parameter
from jaxbg.fit.problem import Problem, Series
from jaxbg.fit.result import Fit
from jaxbg.fit.uncertainty import Combination

__all__ = [
    "Biomarker",
    "ChannelFit",
    "Combination",
    "Curve",
    "Fit",
    "Parameter",
    "Prediction",
    "Problem",
    "Recording",
    "Series",
    "Trace",
    "channel_current",
    "fit_cell",
    "fit_channel",
    "least_squares",
    "predict_channel",
]
