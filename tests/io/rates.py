"""Models compared by their rate functions, which numpy evaluates with nothing to compile."""

import re
from pathlib import Path

import numpy as np

from jaxbg.reduce.reduced import reduced

SMALL_CELL = Path(__file__).parent / "data" / "version_1.yaml"


def outputs(model, names, drive=0.0):
    """At the model's start."""
    system = reduced(model.structure)
    expressions = tuple(system.equations.outputs[name].expression for name in names)
    return system.evaluate(expressions, model.values, system.start(model.values).y, drive)


def fluxes(model, reactions=None):
    return outputs(model, [f"flux:{name}" for name in reactions or model.reactions])


def amount_rates(model):
    """In fmol/s, for the species that vary."""
    rates = model.stoichiometry.net @ fluxes(model) if model.reactions else np.zeros(len(model.species))
    return {name: rate for name, rate in zip(model.species, rates, strict=True) if name not in model.chemostats}


def state_rates(model, drive=0.0):
    system = reduced(model.structure)
    expressions = tuple(state.rate for state in system.equations.states)
    rates = system.evaluate(expressions, model.values, system.start(model.values).y, drive)
    return dict(zip(system.states, rates, strict=True))


def strip_annotation(path):
    path.write_text(re.sub(r"<annotation>.*</annotation>", "", path.read_text("utf-8"), flags=re.S), "utf-8")
    return path


def every_law():
    """A model with each rate law, a root, a resistor, a current source and names that no format allows."""
    from jaxbg import Channel, Gate, Membrane, Model, Pore, Reaction, Species, Stimulus, Transporter

    return Model(
        Membrane(2e4, -30.0, stimulus=Stimulus(5.0, 1e-3, 0.01, 0.1, carrier=("Cai", "Cae"), valence=2.0)),
        Species("Cai", 0.2, volume=2.0, K=1.5),
        Species("Cae", 2.0, volume=3.0, K=1.0, chemostat=True),
        Species("\N{GREEK SMALL LETTER ALPHA}", 0.7, K=0.3),
        Species("time", 0.4, K=2.0),
        Species("a.b", 0.9, K=1.1),
        Species("a_b", 1.3, K=0.6),
        Channel(
            "L",
            [Gate.two_state("d", 30.0, 1.0, 20.0, -0.5, start=0.3, copies=2)],
            [Pore("Ca", 0.01, modifiers={"Cae": 0.5})],
            scale=0.7,
        ),
        Channel("ohmic", [], [Pore("Ca", conductance=0.2)]),
        Transporter(
            "T",
            [Species("T1", 0.2, K=1.0), Species("T2", 0.1, K=3.0)],
            [Reaction("flip", "T1 <-> T2", kappa=2.0, law="linear")],
            scale=3.0,
        ),
        Reaction("root", "1/2 \N{GREEK SMALL LETTER ALPHA} + a.b <-> time + a.b", kappa=1.2),
        Reaction("autocatalysis", "a.b + a_b <-> 2 a.b", kappa=0.8),
        Reaction("supply", "<-> a_b", kappa=-0.05, law="source"),
        Reaction("resistor", "<->", zf=1.0, kappa=0.03, law="linear"),
        Reaction("injection", "<->", zr=1.0, kappa=0.02, law="source"),
        name="every <law> & more",
    )
