"""Properties of random networks. The examples follow from a fixed seed."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxbg
from jaxbg import Channel, Gate, Membrane, Model, Pore, Reaction, Species, load_model, save_model
from jaxbg.network.moieties import moieties
from tests.io.rates import amount_rates, fluxes, state_rates, strip_annotation
from tests.physics import check_physics

NAMES = ("A", "NO", "on", "E1", "x_2", "pi", "Q", "time")
POSITIVE = st.integers(-20, 20).map(lambda tenths: 10 ** (tenths / 20))


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def networks(draw, closed=False):
    """Bond graph parameters are free of constraints, so any draw is a valid model."""
    names = NAMES[: draw(st.integers(2, len(NAMES)))]
    held = set() if closed else draw(st.sets(st.sampled_from(names[1:]), max_size=2))
    parts = [
        Species(
            name,
            draw(POSITIVE),
            volume=draw(st.sampled_from([1.0, 0.5, 3.0])),
            K=draw(POSITIVE),
            chemostat=name in held,
        )
        for name in names
    ]
    if not closed and draw(st.booleans()):
        gate = Gate.two_state(
            "n", draw(POSITIVE), 1.25, draw(POSITIVE), -0.5, start=0.3, copies=draw(st.integers(1, 3))
        )
        pore = Pore("K", draw(POSITIVE)) if draw(st.booleans()) else Pore("K", conductance=draw(POSITIVE))
        parts += [
            Membrane(1e4, draw(st.integers(-90, 40))),
            Species("Ki", 140.0),
            Species("Ke", 5.0, volume=2.0),
        ]
        parts.append(Channel("K", [gate], [pore]))
    side = st.dictionaries(st.sampled_from(names), st.sampled_from(["", "", "2 ", "1/2 "]), min_size=1, max_size=2)
    equations = st.tuples(side, side).filter(lambda sides: sides[0] != sides[1])
    for number, sides in enumerate(draw(st.lists(equations, min_size=1, max_size=8))):
        equation = " <-> ".join(" + ".join(count + name for name, count in terms.items()) for terms in sides)
        parts.append(Reaction(f"r{number}", equation, kappa=draw(POSITIVE)))
    return Model(parts)


def through(model, ending, strip=False):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"model.{ending}"
        save_model(model, path)
        return load_model(strip_annotation(path) if strip else path)


def rounding(model):
    """Of a net rate, which is a difference of one-way fluxes."""
    forward, reverse, _ = model.stoichiometry
    logs = np.log(model.K * model.amounts)
    return 1e-10 * np.max(model.kappa * np.exp(np.maximum(logs @ forward, logs @ reverse)))


@seeded(40)
@given(networks())
def test_the_moieties_are_all_that_is_conserved(model):
    varying = [name not in model.chemostats for name in model.species]
    changes = model.stoichiometry.net[varying]
    rates = amount_rates(model)
    if model.structure.has_membrane:
        changes = np.vstack([changes, model.stoichiometry.charge])
    laws = list(moieties(model))
    assert len(laws) == len(changes) - np.linalg.matrix_rank(changes)
    for law in laws:
        charging = model["Cm"] * state_rates(model)["V"] / 96485e3 if law.name == "charge" else 0.0
        terms = [float(count) * rates.get(name, charging) for name, count in law.coefficients.items()]
        assert abs(sum(terms)) <= rounding(model) + 1e-10 * np.abs(terms).sum()


@seeded(40)
@given(networks())
def test_every_reaction_runs_down_its_affinity(model):
    u = model["V"] / model.constants.thermal_voltage if model.structure.has_membrane else 0.0
    affinities = -np.log(model.K * model.amounts) @ model.stoichiometry.net - model.stoichiometry.charge * u
    driven = np.abs(affinities) > 1e-9
    np.testing.assert_array_equal(np.sign(fluxes(model))[driven], np.sign(affinities)[driven])


@seeded(2)
@given(networks(closed=True).filter(lambda model: len(model.reactions) > 2 and len(moieties(model))))
def test_a_closed_network_obeys_the_physics_as_it_runs(model):
    check_physics(model, jaxbg.Unpaced(2.0))


@pytest.mark.parametrize("ending", ["yaml", "xml"])
@seeded(25)
@given(networks())
def test_a_saved_model_comes_back_exactly(ending, model):
    loaded = through(model, ending)
    assert (loaded.species, loaded.reactions) == (model.species, model.reactions)
    assert dict(zip(loaded.names, loaded.values, strict=True)) == dict(zip(model.names, model.values, strict=True))
    np.testing.assert_array_equal(fluxes(loaded), fluxes(model))


@seeded(40)
@given(networks())
def test_sbml_laws_are_recognised_without_the_annotation(model):
    loaded = through(model, "xml", strip=True)
    assert loaded.amounts == pytest.approx(model.amounts, rel=1e-13)
    expected = pytest.approx(list(amount_rates(model).values()), rel=1e-9, abs=rounding(model))
    assert list(amount_rates(loaded).values()) == expected


@seeded(20)
@given(networks())
def test_cellml_comes_back_with_the_same_rates(model):
    pytest.importorskip("myokit")
    expected = {f"x_{name}": rate for name, rate in amount_rates(model).items()}
    expected |= {"V": state_rates(model)["V"]} if model.structure.has_membrane else {}
    assert state_rates(through(model, "cellml")) == pytest.approx(expected, rel=1e-9, abs=rounding(model))
