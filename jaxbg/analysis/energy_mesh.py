"""Gauss quadrature over a window, on panels that follow the solver's own steps.

No panel straddles the edge of a pulse, and no node lies on one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxbg.simulate.solution import Solution
from jaxbg.solve.program import AnyArray, is_traced, namespace
from jaxbg.solve.sampling import unpack

_NODES = (1 + np.polynomial.legendre.leggauss(3)[0]) / 2
# Each column holds the coefficients of the parabola that is 1 at one node and 0 at the others.
_PARABOLAS = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = np.arange(1, len(_NODES) + 1)
_WEIGHTS = (1 / _POWERS) @ _PARABOLAS
# Fractions of a segment. Transients begin where a segment does.
_FIRST_EDGES = np.unique(np.concatenate([np.geomspace(1e-22, 1e-2, 250), np.linspace(0, 1, 751)]))
_MOST_PASSES = 8
_PANELS_PER_STEP = 1.5
_FEWEST_PANELS = 8


class Mesh(NamedTuple):
    edges: AnyArray  # s, from the window's start

    @property
    def widths(self) -> AnyArray:
        return self.edges[1:] - self.edges[:-1]

    @property
    def nodes(self) -> AnyArray:
        return (self.edges[:-1, None] + self.widths[:, None] * _NODES).ravel()

    def running_integral(self, samples: AnyArray) -> AnyArray:
        """From the window's start to each edge, of samples at the nodes."""
        xp = namespace(self, samples)
        panels = xp.einsum("pn...,n,p->p...", self._by_panel(samples), _WEIGHTS, self.widths)
        return xp.concatenate([xp.zeros_like(panels[:1]), xp.cumsum(panels, axis=0)])

    def integral(self, samples: AnyArray, until: AnyArray) -> AnyArray:
        panel, theta = self._place(until)
        weights = self.widths[panel] * (theta**_POWERS / _POWERS) @ _PARABOLAS
        return self.running_integral(samples)[panel] + weights @ self._by_panel(samples)[panel]

    def value(self, samples: AnyArray, time: AnyArray) -> AnyArray:
        panel, theta = self._place(time)
        first, second, third = _PARABOLAS @ self._by_panel(samples)[panel]
        return first + theta * (second + theta * third)

    def _by_panel(self, samples: AnyArray) -> AnyArray:
        xp = namespace(self, samples)
        return xp.asarray(samples).reshape(len(self.widths), len(_NODES), *samples.shape[1:])

    def _place(self, time: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self, time)
        panel = xp.clip(xp.searchsorted(self.edges, time, side="right") - 1, 0, len(self.widths) - 1)
        width = self.widths[panel]
        return panel, (time - self.edges[panel]) / xp.where(width > 0, width, 1.0)


def mesh_for(sampled: Callable[[AnyArray], Solution], durations: AnyArray, traced_panels: Sequence[int]) -> Mesh:
    """`sampled` runs the window and samples it at given times. Each of `durations` is a segment's.

    With concrete values the mesh is refined until it is as fine as the steps. Under a JAX transformation its
    size must be known beforehand, and one trial run shares out `traced_panels` within each segment.
    """
    fractions = [_FIRST_EDGES] * len(traced_panels)
    for _ in range(_MOST_PASSES):
        trial = _joined(fractions, durations)
        run = sampled(trial.edges[:-1] + trial.widths / 2)
        xp, steps = namespace(run, trial), unpack(run.samples).step
        loads = xp.where(steps > 0, trial.widths / xp.where(steps > 0, steps, 1.0), 0.0) + 1e-12
        loads = xp.split(loads, np.cumsum([len(part) - 1 for part in fractions[:-1]], dtype=int))
        # An empty species' potential goes as the logarithm of time, however smoothly the species fills.
        loads[0] = loads[0] + np.diff(np.log(fractions[0] + _FIRST_EDGES[1])) / 2
        # A node just before the pulse keeps a plot of the traces from rising ahead of it.
        loads[0] = loads[0] - np.diff(np.log(1.001 - fractions[0])) / 2
        if is_traced(loads):
            loads = jax.lax.stop_gradient(loads)
            return _joined(list(map(_shared_out, fractions, loads, traced_panels)), durations)
        counts = [_FEWEST_PANELS + int(_PANELS_PER_STEP * min(load.sum(), run.steps[-1])) for load in loads]
        fractions = list(map(_shared_out, fractions, loads, counts))
        if max(load.max() for load in loads) < 2:
            break
    return _joined(fractions, durations)


def _shared_out(edges: AnyArray, loads: AnyArray, panels: int) -> AnyArray:
    """New edges, with the same load of steps in each panel."""
    xp = namespace(edges, loads)
    running = xp.concatenate([xp.zeros(1), xp.cumsum(loads)])
    inner = xp.interp(np.arange(1, panels) / panels * running[-1], running, edges)
    return xp.concatenate([xp.zeros(1), inner, xp.ones(1)])


def _joined(fractions: Sequence[AnyArray], durations: AnyArray) -> Mesh:
    xp = namespace(fractions, durations)
    edges = [xp.zeros(1)]
    for segment, part in enumerate(fractions):
        edges.append(edges[-1][-1] + durations[segment] * part[1:])
    return Mesh(xp.concatenate(edges))
