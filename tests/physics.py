"""Laws that every bond graph obeys. `check_physics(model, protocol)` checks them all.

Keywords such as `solver` go on to `simulate`. A protocol is a Pacing or an Unpaced one.
"""

import warnings

import numpy as np

import jaxbg


def check_physics(model, protocol, settling_time=1e9, **solving):
    """`settling_time` (s) must bring the closed model to rest. None skips that check."""
    run = _run(model, protocol, **solving)
    check_conservation(run, protocol)
    check_positivity(run)
    check_second_law(run)
    check_energy_balance(model, protocol, **solving)
    if settling_time is not None:
        check_equilibrium(model, settling_time, **solving)


def check_conservation(run, protocol):
    """The moieties are the whole left null space, and a run changes them by the drift that was foretold."""
    model, found = run.model, jaxbg.moieties(run.model)
    names = [name for name in model.species if name not in model.chemostats]
    changes = model.stoichiometry.net[[model.species.index(name) for name in names]]
    if model.structure.has_membrane:
        names.append("Q (membrane)" if "Q" in model.species else "Q")
        changes = np.vstack([changes, model.stoichiometry.charge])
    laws = np.array([[float(m.coefficients.get(name, 0)) for name in names] for m in found])
    laws = laws.reshape(len(found), len(names))
    assert np.abs(laws @ changes).max(initial=0) < 1e-9, "a reaction changes a moiety"
    assert len(found) == _rank(laws) == len(names) - _rank(changes), "a moiety is missing, or given twice"

    expected = found.values
    if isinstance(protocol, jaxbg.Pacing):
        expected = expected + protocol.beats * jaxbg.drift(model, protocol).changes
    amounts = {**dict(zip(model.species, run.end.amounts, strict=True))}
    amounts = np.array([amounts.get(name, run.end.charge / model.constants.faraday) for name in names])
    assert np.all(np.abs(laws @ amounts - expected) <= 1e-9 * (np.abs(laws) @ np.abs(amounts))), "a total moved"


def check_positivity(run, tolerance=5e-4):
    """No amount falls below zero by more than the solver's error, relative to it or to its channel.

    The solvers hold a gate's error to 1e-4 in the root mean square over all states, so one may have more.
    """
    traces = run.traces(run.model.species)
    scales = {name: trace.max() for name, trace in traces.items()}
    for moiety in jaxbg.moieties(run.model):
        if moiety.name.endswith(" channel"):
            scales |= dict.fromkeys(moiety.coefficients, moiety.value)
    for name, trace in traces.items():
        assert trace.min() >= -tolerance * scales[name], f"{name} falls to {trace.min()}"


def check_second_law(run):
    """No reaction runs against its affinity."""
    found = jaxbg.power(run)
    assert np.all(np.isfinite(found.dissipation)), "a power is not finite"
    # At equilibrium both the flux and the affinity are rounding errors, of either sign.
    rounding = 1e-9 * run.model.constants.thermal_energy
    for name, trace in found.by_reaction.items():
        assert np.all((trace >= 0) | (np.abs(found.affinity(name)) < rounding)), f"{name} gives out power"


def check_energy_balance(model, protocol, tolerance=1e-3, **solving):
    """The stored energy changes by what is supplied, less what is dissipated."""
    over = "beat" if isinstance(protocol, jaxbg.Pacing) else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxbg.DriftWarning)
        found = jaxbg.energy(model, protocol, over=over, **solving)
    assert found.total > 0, "nothing happens in this run, so it tests nothing"
    assert abs(found.imbalance) < tolerance * found.total, f"{found.imbalance} of {found.total} pJ is lost"


def check_equilibrium(model, settling_time, **solving):
    """With no chemostat and no source, the stored energy only falls, and every affinity goes to zero."""
    sources = [reaction.name for reaction in model.structure.reactions if reaction.law == "source"]
    closed = (model.remove(*sources) if sources else model).with_chemostats()
    times = settling_time * np.geomspace(1e-15, 1, 200)
    found = jaxbg.power(jaxbg.simulate(closed, jaxbg.Unpaced(settling_time), times=times, **solving))
    slack = 1e-4 * np.ptp(found.stored) + 1e-12 * np.abs(found.stored).max()
    assert np.diff(found.stored).max(initial=0) <= slack, "the closed model gains energy"
    left = np.abs(found.affinities[-1]) / model.constants.thermal_energy
    assert left.max(initial=0) < 1e-3, f"{closed.reactions[left.argmax()]} is not at equilibrium"


def _run(model, protocol, **solving):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxbg.DriftWarning)
        return jaxbg.simulate(model, protocol, traces="all", **solving)


def _rank(matrix):
    return np.linalg.matrix_rank(matrix, tol=1e-9) if matrix.size else 0
