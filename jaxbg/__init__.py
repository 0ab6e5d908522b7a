"""A differentiable bond graph simulator for cell electrophysiology."""

from jaxbg.solve import runtime

runtime.configure()

__version__ = "0.1.0"
