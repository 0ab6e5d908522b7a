"""The energy of a beat or of an unpaced run: what is dissipated, where, and who pays for it."""

import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxbg.analysis.energy_mesh import Mesh, mesh_for
from jaxbg.analysis.power import (
    Power,
    bond_graph_of,
    by_component,
    by_reaction,
    by_supplier,
    power,
    terms_of,
)
from jaxbg.errors import InputError, unknown_name
from jaxbg.network.base import BaseModel
from jaxbg.network.scheme import scheme_of
from jaxbg.simulate.api import simulate
from jaxbg.simulate.pacing import Pacing
from jaxbg.simulate.protocol import Protocol, Unpaced
from jaxbg.simulate.solution import Solution
from jaxbg.solve.program import AnyArray, is_traced, namespace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SPANS = ("action_potential", "beat")
_PANELS = 400
_LARGEST_IMBALANCE = 0.01  # of the energy that changes hands


class Energy(eqx.Module):
    """An energy budget in pJ, from the time `start` to the time `end`, in s.

    Over an action potential that has no APD90, its numbers are NaN and `run.beats.reasons` says why.
    """

    dissipation: AnyArray  # by reaction, on the last axis
    supplies: AnyArray  # by supplier
    stored: AnyArray  # the change in the free energy of the species and the membrane
    start: AnyArray
    end: AnyArray
    # These cover the whole last beat, or the whole unpaced run, at the times `run.t`.
    cumulative: AnyArray  # what has been dissipated since `start`; negative before it
    power: Power
    run: Solution

    @property
    def total(self) -> AnyArray:
        """What all reactions dissipate."""
        return self.dissipation.sum(axis=-1)

    @property
    def supplied(self) -> AnyArray:
        """What the chemostats, the stimulus and any sources put in."""
        return self.supplies.sum(axis=-1)

    @property
    def imbalance(self) -> AnyArray:
        """Supplied, less dissipated, less stored. It would be 0 but for numerical error."""
        return self.supplied - self.total - self.stored

    @property
    def by_reaction(self) -> dict[str, AnyArray]:
        return by_reaction(self.power.structure, self.dissipation)

    @property
    def by_component(self) -> dict[str, AnyArray]:
        return by_component(self.power.structure, self.dissipation)

    @property
    def by_supplier(self) -> dict[str, AnyArray]:
        return by_supplier(self.supplies)

    def plot(self) -> "Figure":
        """The power over time, and each component's share of the energy."""
        from jaxbg.report.energy import plot_energy

        return plot_energy(self)


def energy(
    model: BaseModel,
    protocol: Protocol,
    *,
    over: str | None = None,
    start: Solution | None = None,
    panels: int = _PANELS,
    **solving: Any,
) -> Energy:
    """The energy of a pacing's last beat, or of an unpaced run. `jax.jit`, `vmap` and `grad` work on it.

    over: "action_potential", from the stimulus to APD90 (the default under pacing), or the whole "beat".
    start: an earlier run to go on from.
    panels: the size of the quadrature under a JAX transformation. Otherwise it follows the solver's steps.
    solving: options of `simulate`, such as `solver` and `rtol`.
    """
    bond_graph_of(model)
    if not isinstance(protocol, Pacing | Unpaced):
        raise InputError("energy takes a Pacing or an Unpaced protocol. For any other run, use power(run).")
    paced = isinstance(protocol, Pacing)
    if over not in (None, *SPANS):
        raise unknown_name("span", over, SPANS)
    if over and not paced:
        raise InputError("An unpaced run has no beat or action potential. Leave `over` out.")
    if not isinstance(panels, int) or panels < 16:
        raise InputError(f"panels is {panels}, but must be a whole number, 16 or more.")
    if isinstance(protocol, Pacing) and protocol.beats > 1 and not is_traced(model, protocol, start):
        # The last beat is run several times. Under jit, each call of simulate would compile a kernel.
        earlier, protocol = _split(protocol)
        start = simulate(model, earlier, traces="none", start=start, **solving)
        solving = solving | {"progress": None}

    def sampled(times: AnyArray) -> Solution:
        return simulate(model, protocol, times=times, start=start, **solving)

    segments = protocol.schedule(model, None if start is None else start.pause).segments
    durations = segments[-1, :, 0]
    mesh = mesh_for(sampled, durations, (panels // 4, panels // 16, panels) if paced else (panels,))
    found = _budget(sampled(mesh.nodes), mesh, durations[0] if paced and over != "beat" else None)
    if not is_traced(found):
        _warn_of_errors(found)
    return found


def _split(pacing: Pacing) -> tuple[Pacing, Pacing]:
    """All beats but the last, and the last."""
    names = ("amplitude", "duration", "start", "stimulus", "baseline")
    pulse = {name: getattr(pacing, name) for name in names}
    periods = pacing.period
    earlier, last = (periods[:-1], periods[-1]) if periods is not None and np.ndim(periods) else (periods,) * 2
    return Pacing(earlier, pacing.beats - 1, **pulse), Pacing(last, 1, **pulse)


def _budget(run: Solution, mesh: Mesh, onset: AnyArray | None) -> Energy:
    """From `onset` to APD90, or without one over the whole window."""
    xp, traces = namespace(run, mesh), power(run)
    mesh = Mesh(xp.asarray(mesh.edges))
    first, last, exists = xp.asarray(0.0), mesh.edges[-1], run.ok
    if onset is not None:
        exists = run.beats.reason_code[-1] == 0
        first, last = onset, onset + xp.where(exists, run.beats.apd90[-1], 0.0) / 1e3
    # A failed run's NaN must not reach the derivatives of the rest of a batch.
    dissipation, supplies, stored = (
        xp.where(run.ok, trace, 0.0) for trace in (traces.dissipation, traces.supplies, traces.stored)
    )
    before = mesh.value(stored, first)
    if onset is None and len(run.steps) == 1:
        # The start itself, which may be far from the fast equilibria that the samples are settled on.
        y = run.reduced.start(run.model.values, run.carried).y
        before = run.reduced.evaluate(terms_of(traces.structure, run.form).stored, run.model.values, y)[0]
    sums = [mesh.integral(trace, last) - mesh.integral(trace, first) for trace in (dissipation, supplies)]
    opens, whole = run.t[0] - mesh.nodes[0], dissipation.sum(axis=-1)
    cumulative = xp.interp(mesh.nodes, mesh.edges, mesh.running_integral(whole)) - mesh.integral(whole, first)
    return Energy(
        dissipation=xp.where(exists, sums[0], np.nan),
        supplies=xp.where(exists, sums[1], np.nan),
        stored=xp.where(exists, mesh.value(stored, last) - before, np.nan),
        start=opens + first,
        end=xp.where(exists, opens + last, np.nan),
        cumulative=xp.where(run.ok, cumulative, np.nan),
        power=traces,
        run=run,
    )


def _warn_of_errors(found: Energy) -> None:
    model = found.run.model
    scheme = scheme_of(model.structure, False)
    changed = {name for step in scheme.steps if step.law != "source" for name, _ in step.change}
    if empty := [s.name for s in scheme.pools.values() if s.chemostat and s.name in changed and not model[s.name]]:
        warnings.warn(
            f"The chemostat {empty[0]} is empty, so a reaction that makes it dissipates without bound, "
            "and the energy means nothing. Give it a small concentration.",
            stacklevel=3,
        )
    turnover = max(found.total, abs(found.supplied), abs(found.stored))
    if abs(found.imbalance) > _LARGEST_IMBALANCE * turnover + 1e-9 * abs(found.power.stored[0]):
        warnings.warn(
            f"The energy budget is off by {found.imbalance:.3g} pJ in {turnover:.3g} pJ. Lower rtol. "
            "If the model starts far from a very fast equilibrium, go on from a short first run.",
            stacklevel=3,
        )
