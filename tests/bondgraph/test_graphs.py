"""The four systems of Figure 2 of Pan et al., their channel diagram, and what is refused."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxbg
from jaxbg import Constants, InputError, Model, Unpaced, simulate, write_diagram
from jaxbg.bondgraph import TF, BondGraph, C, Ce, One, R, Re, Re_GHK, Se, Sf, Zero
from jaxbg.cardiac.constants import GATES, PERMEABILITIES
from jaxbg.cardiac.potassium import potassium_channels
from jaxbg.reduce.reduced import reduced
from jaxbg.report.diagram import to_dot

THERMAL, RT = Constants().thermal_voltage, Constants().thermal_energy


def fluxes(model, voltage=0.0):
    """Each reaction's flux at the start, by name, with no compilation."""
    model = model.set(V=voltage) if "V" in model.names else model
    system = reduced(model.structure)
    outputs = system.equations.outputs
    expressions = tuple(output.expression for output in outputs.values())
    row = system.evaluate(expressions, model.values, system.start(model.values).y)
    return {name.removeprefix("flux:"): value for name, value in zip(outputs, row, strict=True)}


def circuit():
    return BondGraph(
        "circuit",
        *(C("A", 1000, 50.0), C("B", 3000, -10.0), R("R", 2.0), One("loop")),
        bonds=["A -> loop -> B", "loop -> R"],
    )


def test_two_capacitors_share_their_charge_through_a_resistor():
    run = simulate(circuit().compile(), Unpaced(0.01), solver="rodas4", rtol=1e-8)
    difference = 60 * np.exp(-run.t / (2e9 * 750e-15))
    voltages = circuit().voltages(run["V"])
    assert voltages["A"] == pytest.approx(5 + 0.75 * difference, abs=1e-5)
    assert voltages["B"] == pytest.approx(5 - 0.25 * difference, abs=1e-5)
    assert run.current("R") == pytest.approx(difference / 2, abs=1e-5)


def test_parallel_capacitors_and_series_resistors_add():
    graph = BondGraph(
        "ladder",
        [
            C("a", 100, 30.0),
            C("b", 200, 30.0),
            C("c", 400, 30.0),
            R("r", 1.0),
            R("s", 2.0),
            Zero("top"),
            One("j"),
        ],
        bonds=["a -> top -> b -> c", "top -> j -> r", "s -> j"],
    )
    model = graph.compile()
    assert (model["Cm"], model["V"]) == (700, 30)
    assert fluxes(model, 30.0)["current:r_s"] == pytest.approx(10)
    assert graph.voltages(12.0) == {"a": 12, "b": 12, "c": 12}


def test_reactions_take_their_stoichiometry_from_junctions_and_transformers():
    model = BondGraph(
        "dimer",
        [Ce("A", 2.0, K=3.0), Ce("B", 5.0, K=0.5, volume=2.0), Ce("E", 0.1, K=7.0), Se("fuel", potential=RT)],
        [Re("r", 4.0), Re("back", 0.5), TF("two", 2), TF("half", 0.5), One("left"), One("right"), Zero("a")],
        bonds=[
            *("a -> A", "a -> two -> left -> r -> right -> B", "E -> left", "right -> E", "fuel -> left"),
            "B -> back -> half -> a",
        ],
    ).compile()
    assert fluxes(model)["r"] == pytest.approx(4 * 0.7 * (6**2 * np.e - 5))
    assert fluxes(model)["back"] == pytest.approx(0.5 * (5 - 6**0.5))
    assert model.species == ("A", "B", "E", "fuel")
    assert model.stoichiometry.net.T.tolist() == [[-2, 1, 0, -1], [0.5, -1, 0, 0]]


def test_an_ion_rests_at_its_nernst_potential_through_a_reaction_or_a_resistor():
    stores = [C("mem", 100.0), Ce("Xi", 1e-3), Ce("Xe", 2.0), One("sum"), TF("zF", z=2)]
    reaction = BondGraph("ion", stores, Re("r", 3.0), bonds=["Xi -> sum -> r -> Xe", "mem -> zF -> sum"])
    ohmic = BondGraph(
        "ion",
        stores,
        R("r", 0.5),
        One("loop"),
        bonds=["Xe -> sum -> Xi", "sum -> zF -> loop", "loop -> mem", "loop -> r"],
    )
    nernst = THERMAL / 2 * np.log(2000)
    assert fluxes(reaction.compile(), 20.0)["r"] == pytest.approx(3 * (1e-3 * np.exp(40 / THERMAL) - 2))
    assert fluxes(reaction.compile(), nernst)["r"] == pytest.approx(0, abs=1e-12)
    at_20 = fluxes(ohmic.compile(), 20.0)
    assert at_20["current:r"] == pytest.approx((20 - nernst) / 0.5)
    # Half a calcium-like ion comes in with each charge.
    assert ohmic.compile().stoichiometry.net.ravel().tolist() == [0.5, -0.5]


def test_sources_and_a_chemical_resistor():
    model = BondGraph(
        "patch",
        [
            C("mem", 100.0),
            Se("E", voltage=-60.0),
            R("leak", 0.25),
            Sf("pipette", current=30.0),
            One("branch"),
        ],
        [Ce("A", 3.0), Sf("drain", flux=0.2), Sf("feed", flux=0.7), R("diffusion", 50.0)],
        bonds=["pipette -> mem -> branch -> leak", "branch -> E", "feed -> A -> drain", "A -> diffusion"],
    ).compile()
    found = fluxes(model, -20.0)
    assert (found["current:leak"], found["current:pipette"]) == pytest.approx((160, -30))
    assert (found["feed"], found["drain"], found["diffusion"]) == pytest.approx((0.7, 0.2, RT * np.log(3) / 50))
    assert model.stoichiometry.net[model.species.index("A")].tolist() == [0, 0, -1, 1, -1]


def plateau_channel(cell):
    """Figure S1 of Pan et al.: a pore and a gate, as modules that share the membrane and the open state."""
    alpha, zf, beta, zr = GATES["Kp"]
    amount = 725 / 6.022e8  # fmol
    membrane, opened = C("mem", float(cell["Cm"]), -20.0), Ce("O", 0.2 * amount, K=beta)
    inside = Ce("Ki", 145.0, K=float(cell["K:Ki"]), volume=38.0)
    outside = Ce("Ke", 5.4, K=float(cell["K:Ke"]), volume=5.182, chemostat=True)
    transition = BondGraph(
        "vRe",
        [membrane, Re("r", 1.0), One("f"), One("b"), TF("zf", z=zf), TF("zr", z=zr)],
        bonds=["mem -> zf -> f -> r -> b -> zr -> mem"],
        shared="mem",
    )
    gate = BondGraph(
        "gate",
        *(Ce("C", 0.8 * amount, K=alpha), opened, transition),
        bonds=["C -> vRe.f", "vRe.b -> O"],
        shared=["mem", "O"],
    )
    kappa = PERMEABILITIES["Kp"] / (amount * beta * inside.K * inside.volume)
    pore = BondGraph(
        "pore",
        [
            membrane,
            opened,
            inside,
            outside,
            Re_GHK("r", kappa),
            One("f"),
            One("b"),
            TF("zF", z=1),
            Zero("zFV"),
        ],
        bonds=["Ki -> f -> r -> b -> Ke", "O -> f", "b -> O", "mem -> zF -> zFV -> f", "zFV -> r.modulator"],
        shared=["mem", "O", "Ki", "Ke"],
    )
    return BondGraph("Kp", gate, pore, shared=["mem", "Ki", "Ke"])


def test_the_channel_diagram_equals_the_channel_built_from_gates():
    cell = jaxbg.cardiac.cell()
    drawn = plateau_channel(cell).compile()
    ions = [part for part in cell.parts() if getattr(part, "name", "") in ("Ki", "Ke")]
    gated = Model(jaxbg.Membrane(float(cell["Cm"]), -20.0), ions, potassium_channels()[2])
    for voltage in (-90.0, 0.0, 35.0):
        ours, theirs = fluxes(drawn, voltage), fluxes(gated, voltage)
        assert ours["current:pore.r"] == pytest.approx(theirs["current:Kp"], rel=1e-9)
        assert ours["current:gate.vRe.r"] == pytest.approx(theirs["current:gating"], rel=1e-9)
    assert drawn.chemostats == gated.chemostats
    order = [drawn.species.index(name) for name in ("Ki", "Ke", "gate.C", "O")]
    assert drawn.stoichiometry.net[order].tolist() == gated.stoichiometry.net.tolist()
    assert drawn.amounts[order] == pytest.approx(gated.amounts)


def test_a_module_joins_a_model_only_where_their_species_agree():
    cell = jaxbg.cardiac.cell()
    swapped = plateau_channel(cell).added_to(cell.remove("Kp"))
    assert fluxes(swapped, 30.0)["current:Kp.pore.r"] == pytest.approx(fluxes(cell, 30.0)["current:Kp"])
    assert len(swapped.species) == len(cell.species)
    with pytest.raises(InputError, match="Ki has another potential"):
        plateau_channel(cell.set({"K:Ki": 1.0})).added_to(cell)


def test_one_module_serves_twice():
    step = BondGraph("step", Ce("S", 2.0), Ce("P", 0.5), Re("r", 1.0), bonds="S -> r -> P", shared="S")
    model = BondGraph("both", step, step.renamed("twin")).compile()
    assert model.species == ("S", "step.P", "twin.P")
    assert model.stoichiometry.net.tolist() == [[-1, -1], [1, 0], [0, 1]]


A, B, MEM, RE, ONE = Ce("A", 1.0), Ce("B", 1.0), C("mem", 1.0), Re("r", 1.0), One("j")


@pytest.mark.parametrize(
    ("elements", "bonds", "message"),
    [
        ([A, B, RE, Re("s", 1)], ["A -> r -> s -> B"], "Re:r, Re:s. Resistors.*algebraic loop"),
        ([MEM, R("r", 1), Sf("s", current=1), ONE], ["s -> j -> r", "j -> mem"], "algebraic loop"),
        ([MEM, C("c", 1, 5.0), Zero("j")], ["mem -> j -> c"], "different voltages"),
        ([A, B, Zero("j")], ["A -> j -> B"], "tied to each other"),
        ([MEM, Se("e", voltage=0)], ["e -> mem"], "VoltageClamp"),
        ([A, B, MEM, ONE], ["A -> j -> B", "j -> mem"], "electrical and chemical|tied"),
        ([MEM, C("c", 1), R("r", 1), R("s", 1)], ["mem -> r", "c -> s"], "charge independently"),
        ([A, B, MEM, RE, ONE], ["A -> j -> r -> B", "mem -> j"], "joins electrical and chemical"),
        ([A, MEM, RE], ["mem -> r -> A"], "needs a chemical bond"),
        ([A, Sf("s", current=1)], ["s -> A"], "needs an electrical bond"),
        ([A, B, RE, ONE, Ce("I", 1)], ["A -> j -> r -> B", "j -> I"], "I enters the forward affinity"),
        ([A, B, RE], ["A -> r", "B -> r"], "one bond in and one out, but has 2 in and 0 out"),
        ([A, R("r", 1)], [], "needs one bond"),
        ([A, Zero("j")], ["A -> j"], "two bonds or more"),
        ([A, B, RE], ["A -> r -> B", "A -> r.modulator"], "Only an Re_GHK"),
        ([A, B, Re_GHK("r", 1)], ["A -> r -> B", "A -> r.modulator"], "The modulator of"),
        ([A, R("r", 0)], ["A -> r"], "resistance of R:r is 0"),
        ([Se("e", voltage=1e5), R("r", 1)], ["e -> r"], "Voltages are in mV"),
        ([A, B, RE], ["A -> r -> b"], "Did you mean 'B'"),
        ([A, B], ["A - B"], "chain of names"),
        ([A], ["A -> A"], "to itself"),
        ([A, A], [], "used twice"),
        ([A, "A -> r"], [], "bonds go in"),
        ([A, BondGraph("m", Ce("A", 2.0), shared="A")], [], "given in two ways"),
        ([BondGraph("m", A), BondGraph("m", B)], [], "renamed"),
    ],
)
def test_a_graph_outside_the_class_is_refused(elements, bonds, message):
    with pytest.raises(InputError, match=message):
        BondGraph("g", elements, bonds=bonds).compile()


def test_a_drawing_has_every_store_reaction_and_bond():
    text = to_dot(Model(jaxbg.Species("A", 1), jaxbg.Species("B", 0), jaxbg.Reaction("r", "2 A <-> B", 1, 1)))
    labels = dict(
        line.strip().replace(' [label="', '"').split('"')[:2] for line in text.splitlines() if "[label" in line
    )
    bonds = [tuple(labels[end] for end in line.strip().split(" -> ")) for line in text.splitlines() if "->" in line]
    assert sorted(bonds) == [("0", "Ce:A"), ("0", "Ce:B"), ("0", "TF:2"), ("Re:r", "0"), ("TF:2", "Re:r")]
    assert to_dot(circuit()).count("->") == 3


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_svg(tmp_path):
    cell = jaxbg.cardiac.cell()
    odd = Model(jaxbg.Species("A", 1), name='say "hi" \\ & <b>')
    for model, wanted in (
        (cell, {"NaK", "Re:NaK_R15", "Re_GHK:Ca", "[C:membrane]", "Se:MgATP"}),
        (plateau_channel(cell), {"gate", "pore", "Re:vRe.r", "Ce:O"}),
        (odd, {"Ce:A"}),
    ):
        write_diagram(model, tmp_path / "model.svg")
        assert wanted <= {node.text for node in ElementTree.parse(tmp_path / "model.svg").iter()}


def test_without_graphviz_only_svg_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    write_diagram(circuit(), tmp_path / "circuit.dot")
    with pytest.raises(InputError, match="apt install graphviz"):
        write_diagram(circuit(), tmp_path / "circuit.svg")
    with pytest.raises(InputError, match=r"Use \.dot or \.svg"):
        write_diagram(circuit(), tmp_path / "circuit.png")
    assert [path.name for path in tmp_path.iterdir()] == ["circuit.dot"]
