"""Least-squares fits by gradient, from many starts, with what the data leave uncertain."""

from jaxbg.fit.optimise import least_squares
from jaxbg.fit.parameters import Parameter
from jaxbg.fit.problem import Problem, Series
from jaxbg.fit.result import Fit
from jaxbg.fit.uncertainty import Combination

__all__ = ["Combination", "Fit", "Parameter", "Problem", "Series", "least_squares"]
