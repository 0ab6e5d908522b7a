import math
from fractions import Fraction

import libsbml
import pytest

from jaxbg import InputError, load_model, save_model
from jaxbg.io.sbml_import import NotABondGraph, read_stoichiometry
from tests.io.rates import amount_rates, outputs

pytestmark = pytest.mark.filterwarnings("error")
START = {"A": 3.0, "B": 0.5, "C": 0.25, "E": 0.1}
NET = 2 * (4 * 3.0 * 0.5 - 0.5 * 0.25)  # of A + B <-> C, in a compartment of size 2


def document(*reactions, level=(3, 2), boundary=""):
    """Each reaction is (reactants, products, law), with a letter for each molecule."""
    sbml = libsbml.SBMLDocument(*level)
    model = sbml.createModel()
    made(model.createCompartment(), Id="cell", Size=2.0, Constant=True)
    for name, value in START.items():
        species = made(model.createSpecies(), Id=name, Compartment="cell", InitialConcentration=value)
        made(species, HasOnlySubstanceUnits=False, BoundaryCondition=name in boundary, Constant=False)
    for name, value in {"kf": 4.0, "kr": 0.5, "Keq": 8.0}.items():
        made(model.createParameter(), Id=name, Value=value, Constant=True)
    definition = libsbml.parseL3Formula("lambda(kr, x, y, kf, z, kr * x * y - kf * z)")
    made(model.createFunctionDefinition(), Id="rate", Math=definition)
    for number, (reactants, products, law) in enumerate(reactions, 1):
        reaction = made(model.createReaction(), Id=f"R{number}", Reversible=True, Fast=False)
        for names, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for name in names:
                made(create(), Species=name, Stoichiometry=1.0, Constant=True)
        if law:
            reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return sbml


def made(element, **attributes):
    for key, value in attributes.items():
        getattr(element, f"set{key}")(value)
    return element


def ruled(sbml, kind, variable, formula):
    if sbml.getModel().getElementBySId(variable) is None:
        made(sbml.getModel().createParameter(), Id=variable, Constant=False)
    element = getattr(sbml.getModel(), f"create{kind}")()
    element.setSymbol(variable) if kind == "InitialAssignment" else element.setVariable(variable)
    element.setMath(libsbml.parseL3Formula(formula))
    return sbml


def define_unit(sbml, name, kind, scale=0, multiplier=1.0):
    unit = made(sbml.getModel().createUnitDefinition(), Id=name).createUnit()
    made(unit, Kind=kind, Scale=scale, Multiplier=multiplier, Exponent=1)


@pytest.fixture
def write(tmp_path):
    def written(sbml):
        (tmp_path / "model.xml").write_text(sbml if isinstance(sbml, str) else libsbml.writeSBMLToString(sbml))
        return tmp_path / "model.xml"

    return written


BINDING = ("AB", "C", "cell * (kf * A * B - kr * C)")


@pytest.mark.parametrize(
    "law",
    [
        "cell * (kf * A * B - kr * C)",
        "-(C * kr * cell) + B * cell * A * kf",
        "cell * kf * (A * B - C / Keq)",
        "cell * kf * A * B * (1 - C / (A * B) / Keq)",
        "cell * rate(kf, A, B, kr, C)",
        "exp(ln(8 * A) + ln(B)) - exp(ln(C))",
        "2 * ((A + B)^2 - (A - B)^2) - sqrt(C^2)",
        "piecewise(8 * A * B, kf > 1 && true, 0) - 10^log10(cell) * kr * C",
    ],
)
def test_mass_action_is_recognised_however_it_is_written(law, write):
    model = load_model(write(document(("AB", "C", law))))
    assert model.reactions == ("R1",)
    assert amount_rates(model) == pytest.approx({"A": -NET, "B": -NET, "C": NET, "E": 0})


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_a_local_parameter_hides_a_global_one_at_every_level(level, write):
    sbml = document(BINDING, level=level)
    law = sbml.getModel().getReaction(0).getKineticLaw()
    made(law.createLocalParameter() if level[0] == 3 else law.createParameter(), Id="kr", Value=8.0)
    fmol = 1e15 if level[0] == 2 else 1  # level 2 counts in moles unless told otherwise
    assert amount_rates(load_model(write(sbml)))["C"] == pytest.approx(fmol * 2 * (6 - 8 * 0.25))


@pytest.mark.parametrize(
    ("reactions", "names", "rate_of_c"),
    [
        ([("AB", "C", "8 * A * B"), ("C", "AB", "C")], ("R1",), NET),
        ([("AB", "C", "5 * A * B"), ("C", "AB", "C"), ("BA", "C", "3 * A * B")], ("R1",), NET),
        ([("AA", "C", "A^2 - C")], ("R1",), 8.75),
        ([("AE", "CE", "E * (A - C)")], ("R1",), 0.275),
        ([("A", "C", "(1 + E) * (A - C)")], ("R1", "R1.2"), 1.1 * 2.75),
        ([("AC", "CC", "A * C - C * C")], ("R1",), 0.6875),
        ([("", "C", "kf"), ("C", "", "kr * C")], ("R1",), 3.875),
        ([("", "C", "kf")], ("R1",), 4),
    ],
)
def test_one_way_fluxes_are_paired(reactions, names, rate_of_c, write):
    model = load_model(write(document(*reactions)))
    assert model.reactions == names
    assert amount_rates(model)["C"] == pytest.approx(rate_of_c)


def test_rules_and_initial_assignments_are_followed(write):
    sbml = document(("AB", "C", "net"))
    ruled(sbml, "AssignmentRule", "net", "cell * (kf * A * B - k * C)")
    ruled(sbml, "InitialAssignment", "k", "kf / Keq")
    ruled(sbml, "InitialAssignment", "A", "12 * C")
    ruled(sbml, "AssignmentRule", "E", "A + C")
    with pytest.warns(UserWarning, match="rules work out E"):
        assert amount_rates(load_model(write(sbml))) == pytest.approx({"A": -NET, "B": -NET, "C": NET})


def test_boundary_species_are_chemostats(write):
    model = load_model(write(document(BINDING, boundary="B")))
    assert model.chemostats == ("B",)
    assert amount_rates(model.set(B=1.0))["C"] == pytest.approx(2 * (12 - 0.125))
    with pytest.warns(UserWarning, match="leave out B"):
        model = load_model(write(document(("AB", "C", "A - C"), boundary="B")))
    assert amount_rates(model)["C"] == pytest.approx(2.75)


def test_the_command_reports_the_files_own_names_and_units(write, cli, tmp_path):
    sbml = document(("A", "B", "cell * kf * A - kr * B"), level=(2, 4))
    define_unit(sbml, "substance", libsbml.UNIT_KIND_MOLE, -9)
    define_unit(sbml, "volume", libsbml.UNIT_KIND_LITRE, -3)
    define_unit(sbml, "time", libsbml.UNIT_KIND_SECOND, multiplier=60.0)
    sbml.getModel().getSpecies("B").setHasOnlySubstanceUnits(True)
    result = cli("simulate", write(sbml), "--duration", 6, "--json").json
    assert result["units"] == {"A": "uM", "B": "nmol", "C": "uM", "E": "uM"}
    settled = 7 * 0.5 / 4.5  # nmol of A, of the 7 in all
    amount = settled + (6 - settled) * math.exp(-4.5 * 0.1)
    assert result["final"] == pytest.approx({"A": amount / 2, "B": 7 - amount, "C": 0.25, "E": 0.1}, rel=1e-5)
    model = load_model(write(sbml))
    assert model.amounts == pytest.approx([6e6, 1e6, 5e5, 2e5])
    for ending in ("yaml", "sbml"):
        save_model(model, tmp_path / f"copy.{ending}")
        assert load_model(tmp_path / f"copy.{ending}").structure == model.structure


def test_compartments_and_conversion_factors(write):
    sbml = document(("A", "B", "A - B"))
    made(sbml.getModel().createCompartment(), Id="bath", Size=10.0, Constant=True)
    made(sbml.getModel().getSpecies("B"), Compartment="bath", InitialAmount=20.0, ConversionFactor="kf")
    model = load_model(write(sbml))
    assert outputs(model, ["B", "flux:R1"]) == pytest.approx([2, 1])
    assert amount_rates(model)["B"] / (model.amounts[1] / model["B"]) == pytest.approx(4 / 10)
    assert read_stoichiometry(write(sbml)).changes == {"R1": {"A": -1, "B": 4}}


@pytest.mark.parametrize(
    ("reaction", "message"),
    [
        (("C", "E", "kf * C"), "is not reversible mass action: .* backwards at a rate proportional to E"),
        (("C", "E", "kf * C - 0 * E"), "is not reversible"),
        (("C", "E", "(kf * C - E) / (1 + C)"), "is not mass action: its rate is no product of powers of C"),
        (("CC", "E", "C - E"), "is not mass action: it consumes 2 C, at a rate of order 1"),
        (("C", "E", "A * C - E"), "is not reversible"),
        (("C", "E", "C + E"), "is not"),
        (("C", "E", "C / A - E"), "is not mass action: its rate is of order -1 in A"),
        (("C", "E", "time * (C - E)"), "is not mass action: its rate depends on the time"),
        (("C", "E", "delay(C, 1) - E"), r"uses delay\(\)"),
        (("C", "E", "k9 * C - E"), "uses 'k9', which the file does not declare"),
        (("C", "E", "R2"), "uses R2, which is defined in terms of itself"),
        (("C", "E", "C / 0 - E"), "is not|has a rate constant"),
        (("C", "E", None), "has no kinetic law"),
    ],
)
def test_the_obstacle_is_named_and_the_stoichiometry_still_read(reaction, message, write):
    path = write(document(BINDING, reaction, boundary="B"))
    with pytest.raises(NotABondGraph, match=rf"model.xml, line \d+: the reaction R2 ({message})") as error:
        load_model(path)
    assert "R1" not in str(error.value)
    network = read_stoichiometry(path)
    assert network.changes["R2"] == {"C": -len(reaction[0]), "E": 1}
    assert (network.chemostats, network.amounts["A"]) == (("B",), 6.0)


def test_rules_and_events_that_change_the_network_are_named(write, cli):
    with pytest.raises(NotABondGraph, match="R1 is not mass action: it depends on kf"):
        load_model(write(ruled(document(BINDING), "RateRule", "kf", "1")))
    with pytest.raises(NotABondGraph, match="lies in cell, whose size changes"):
        load_model(write(ruled(document(BINDING), "AssignmentRule", "cell", "1 + time")))
    sbml = document(BINDING)
    event = made(sbml.getModel().createEvent(), Id="dose", UseValuesFromTriggerTime=True)
    made(event.createTrigger(), Math=libsbml.parseL3Formula("time > 1"), Persistent=True, InitialValue=True)
    made(event.createEventAssignment(), Variable="A", Math=libsbml.parseL3Formula("5"))
    result = cli("simulate", write(sbml), "--duration", 1)
    assert (result.status, "the event dose" in result.err) == (2, True)
    with pytest.warns(UserWarning, match="events change A"):
        read_stoichiometry(write(sbml))


def test_a_loop_out_of_balance_is_refused_or_rebalanced(write):
    path = write(document(("A", "B", "2 * A - B"), ("B", "C", "2 * B - C"), ("C", "A", "2 * C - A")))
    with pytest.raises(InputError, match=r"loop R1, R2, R3.* factor of 8 .*--rebalance"):
        load_model(path)
    model = load_model(path, rebalance=True)
    assert [*model.kf, *model.kr] == pytest.approx([math.sqrt(2)] * 6)


def test_fractional_coefficients_are_exact(write):
    sbml = document(("A", "B", "A^(1/3) - B^0.1"))
    sbml.getModel().getReaction(0).getReactant(0).setStoichiometry(1 / 3)
    sbml.getModel().getReaction(0).getProduct(0).setStoichiometry(0.1)
    assert read_stoichiometry(write(sbml)).changes == {"R1": {"A": Fraction(-1, 3), "B": Fraction(1, 10)}}
    assert amount_rates(load_model(write(sbml)))["B"] == pytest.approx((3 ** (1 / 3) - 0.5**0.1) / 10)


def test_functions_that_double_are_refused(write):
    sbml = document(("A", "B", "f40(A) - B"))
    for level in range(41):
        body = f"f{level - 1}(f{level - 1}(x))" if level else "x"
        math_ = libsbml.parseL3Formula(f"lambda(x, {body})")
        made(sbml.getModel().createFunctionDefinition(), Id=f"f{level}", Math=math_)
    with pytest.raises(InputError, match="steps to expand"):
        load_model(write(sbml))


@pytest.mark.parametrize("read", [load_model, read_stoichiometry])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml", '<!DOCTYPE sbml [<!ENTITY e "A">]><sbml', "never expanded"),
        ('stoichiometry="1"', 'stoichiometry="1,5"', r"line \d+: this is not valid SBML"),
        ('id="E"', 'id="A"', "'A' is used twice"),
        ('species="C"', 'species="D"', "species 'D'"),
        ("sbml", "html", "is not SBML"),
        ("</sbml>", "", "not well-formed"),
        ("<listOfSpecies>", "<listOfSpecies>" + "<species />" * 20001, "more than 20000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_refused(read, old, new, message, write):
    with pytest.raises(InputError, match=message):
        read(write(libsbml.writeSBMLToString(document(BINDING)).replace(old, new)))


def test_submodels_are_flattened_and_other_files_never_opened(write):
    inner = document(BINDING, level=(3, 1))
    inner.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    inner.setPackageRequired("comp", True)
    inner.getPlugin("comp").addModelDefinition(made(libsbml.ModelDefinition(inner.getModel()), Id="unit"))
    made(inner.createModel().getPlugin("comp").createSubmodel(), Id="left", ModelRef="unit")
    assert amount_rates(load_model(write(inner)))["left__C"] == pytest.approx(NET)
    made(inner.getPlugin("comp").createExternalModelDefinition(), Id="other", Source="other.xml")
    with pytest.raises(InputError, match=r"'other\.xml', and other files are never opened"):
        load_model(write(inner))
