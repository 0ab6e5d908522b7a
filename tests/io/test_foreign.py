import pickle

import jax
import myokit
import myokit.formats
import numpy as np
import pytest

from jaxbg.errors import InputError
from jaxbg.io.foreign import load_foreign
from jaxbg.network.base import Stimulus
from jaxbg.reduce.reduced import reduced
from tests.io.foreign_files import (
    SMALL_CELL,
    apply,
    cellml,
    ci,
    edited_cell,
    math,
    rate_of,
    rates,
    small_model,
    written,
)

OWN_STIMULUS = Stimulus(amplitude=50.0, duration=1e-3, start=0.05, period=1.0)


@pytest.fixture(scope="module")
def cell():
    return load_foreign(SMALL_CELL)


@pytest.mark.parametrize("voltage", [-90.0, -30.0, 25.0])
@pytest.mark.parametrize("pace", [0, 1])
def test_rates_are_myokits(cell, voltage, pace):
    own = myokit.load_model(str(SMALL_CELL))
    own.get("membrane.V").set_initial_value(voltage)
    expected = 1e3 * np.array(own.evaluate_derivatives(inputs={"time": 0, "pace": pace}))
    assert list(rates(cell.set(V=voltage), 50.0 * pace).values()) == pytest.approx(expected, rel=1e-12)


def test_names_roles_and_the_files_stimulus(cell):
    equations = cell.structure.equations
    assert cell.structure.stimulus == OWN_STIMULUS
    assert [equations.states[index].name for index in (equations.voltage, equations.calcium)] == ["V", "Cai"]
    assert equations.reported == {"Ki_mM": "Ki", "Nai_mM": "Nai", "Ke_mM": "Ko", "Nae_mM": "Nao"}
    assert (cell["gK"], cell["Ki"]) == (0.1, 140)
    assert rates(cell.scale(IK=0.5)) == pytest.approx(rates(cell.set(gK=0.05)))


def test_a_nonconservative_stimulus_moves_the_voltage_alone(cell):
    rest, carried, bare = rates(cell), rates(cell, 50.0), rates(cell, 50.0, carried=0.0)
    assert carried["Ki"] - rest["Ki"] == pytest.approx(5.0)
    assert bare == pytest.approx(rest | {"V": rest["V"] + 5e4})


def test_two_loads_are_equal_and_can_be_pickled(cell):
    again, restored = load_foreign(SMALL_CELL), pickle.loads(pickle.dumps(cell))
    assert again.structure == cell.structure == restored.structure
    assert hash(restored.structure) == hash(cell.structure)


@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
def test_each_cellml_version_gives_the_same_model(cell, tmp_path, version):
    own, protocol, _ = myokit.load(str(SMALL_CELL))
    myokit.formats.exporter("cellml").model(str(tmp_path / "m.cellml"), own, protocol, version=version)
    model = load_foreign(tmp_path / "m.cellml")
    assert model.structure.stimulus == OWN_STIMULUS
    assert rates(model, 50.0) == pytest.approx(rates(cell, 50.0), rel=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same(cell, tmp_path, encoding):
    (tmp_path / "CELL.MMT").write_text(SMALL_CELL.read_text(), encoding=encoding, newline="\r\n")
    assert load_foreign(tmp_path / "CELL.MMT").structure == cell.structure


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("if((engine.time - 7000) % 400 < 0.02 and engine.time >= 7000, -30, 0)", (30, 2e-5, 7, 0.4)),
        ("if(engine.time % 500 < 2, -30, 0)", (30, 2e-3, 0, 0.5)),
        ("if(engine.time > 10 and engine.time < 12.5, -30, 0)", (30, 2.5e-3, 0.01, 1)),
        ("if(engine.time % 500 > 20 and engine.time % 500 < 21, -30, 0.5)", (30.5, 1e-3, 0.02, 0.5)),
    ],
)
def test_pulses_written_as_equations_are_read_off(tmp_path, formula, expected):
    model = load_foreign(edited_cell(tmp_path, ("engine.pace * amplitude", formula)))
    assert model.structure.stimulus[:4] == pytest.approx(expected)
    assert len(model.structure.equations.states) == 5


def test_a_stimulus_with_no_name_is_found(tmp_path):
    model = small_model(tmp_path, "dot(V) = -V + if(t % 2 < 0.1, 7, 0)\n  in [mV]", V=-80)
    assert model.structure.stimulus[:4] == pytest.approx((7e-3, 0.1, 0, 2))


def test_another_waveform_stays_in_the_equations(tmp_path):
    with pytest.warns(UserWarning, match="no train of rectangular pulses"):
        model = load_foreign(edited_cell(tmp_path, ("engine.pace * amplitude", "sin(engine.time / 3)")))
    assert model.structure.stimulus is None
    assert rates(model.set({"(time)": 1e-3}))["V"] - rates(model)["V"] == pytest.approx(-1e3 * np.sin(1 / 3))


def test_options_choose_among_voltages_and_stimuli(tmp_path):
    equations = "dot(a) = b - a + p + q\n  in [V]\ndot(b) = a - b\n  in [mV]\n"
    equations += "p = if(t % 1 < 0.1, 1, 0)\nq = if(t % 2 < 0.3, 5, 0)"
    with pytest.raises(InputError, match=r"several voltages \(c.a, c.b\).*--voltage-name"):
        small_model(tmp_path, equations, a=-0.08, b=0)
    with pytest.raises(InputError, match=r"several inputs \(c.p, c.q\).*--stimulus-name"):
        load_foreign(tmp_path / "small.mmt", voltage="a")
    with pytest.raises(InputError, match=r"unknown variable 'qq'\. Did you mean 'q'"):
        load_foreign(tmp_path / "small.mmt", voltage="a", stimulus="qq")
    model = load_foreign(tmp_path / "small.mmt", voltage="c.a", stimulus="q")
    assert model["a"] == -80 and model.structure.stimulus[:4] == (5, 0.3, 0, 2)


def test_a_voltage_that_follows_from_the_charge_becomes_a_state(tmp_path):
    equations = "V = 20 * q\n  in [mV]\ndot(q) = -V + i\ni = if(t % 1 < 0.1, 100, 0)"
    model = small_model(tmp_path, equations, q=-4)
    assert model["V"] == -80 and model.structure.stimulus.amplitude == 2
    assert rates(model, 2.0) == pytest.approx({"q": 180, "V": 3600})


def test_an_initial_value_follows_the_constant_that_gives_it(tmp_path):
    model = small_model(tmp_path, "x0 = 3\ndot(x) = -x", x="2 * c.x0")
    assert (rates(model)["x"], rates(model.set(x0=4))["x"], rates(model.set(x=1))["x"]) == (-6, -8, -1)


@pytest.mark.parametrize(
    ("formula", "value", "slope"),
    [
        ("3 * (x + 2) / (exp((x + 2) / k) - 1)", 15, -1.5),
        ("(-2 - x) / k / (1 - exp(-(x + 2) / k)) * y", -7, -0.7),
        ("y * (exp(0.2 * x + 0.4) - 1) / (x + 2)", 1.4, 0.14),
        ("x + 1 / (1 + exp(-1000 * x)) + exp(-900 * x) / (3 + exp(-900 * x))", -1, 1),
        ("if(x < 0, 2 * x, sqrt(x) + log(x))", -4, 2),
    ],
)
def test_values_and_slopes_are_finite_at_singularities_and_in_unused_branches(tmp_path, formula, value, slope):
    model = small_model(tmp_path, f"k = 5\ndot(y) = 0\ndot(x) = {formula}", x=-2, y=7)
    system = reduced(model.structure)
    start = system.start(model.values)
    assert rates(model)["x"] == pytest.approx(value)
    assert system.system.jacobian_program(start.y, start.constants, [0.0])[1][0] == pytest.approx(slope)


def test_a_true_pole_is_left_alone(tmp_path):
    model = small_model(tmp_path, "a = 2\nb = 2\ndot(x) = (x + a) / (exp(x + b) - 1)", x=1).set(b=3)
    assert rates(model)["x"] == pytest.approx(3 / np.expm1(4))


def test_the_rate_function_works_under_jax(tmp_path):
    system = reduced(small_model(tmp_path, "dot(x) = x / (1 - exp(-x))", x=0).structure).system
    assert jax.grad(lambda y: system.rate_program(y, np.zeros(1), np.zeros(1))[0][0])(np.zeros(1)) == 0.5


UNITS = '<units name="ms"><unit units="second" prefix="milli"/></units>'
UNITS += '<units name="nA"><unit units="ampere" prefix="nano"/></units>'
UNITS += '<units name="pA"><unit units="ampere" prefix="pico"/></units>'


def decay(*, time="second", current="pA", extra=""):
    return f"""<component name="decay">
<variable name="t" units="{time}" interface="public"/>
<variable name="i" units="{current}" interface="public"/>
<variable name="x" units="dimensionless" initial_value="2"/>{extra}
{math((rate_of("x"), apply("times", ci("i"), ci("x"))))}</component>"""


SOURCE = f"""<component name="source">
<variable name="t" units="second" interface="public"/>
<variable name="i" units="nA" initial_value="-3" interface="public"/>
<variable name="y" units="dimensionless" initial_value="1"/>{math((rate_of("y"), ci("y")))}</component>
<connection component_1="source" component_2="decay">
<map_variables variable_1="t" variable_2="t"/><map_variables variable_1="i" variable_2="i"/></connection>"""


@pytest.mark.parametrize(
    ("time", "current", "rate"), [("second", "nA", -6), ("second", "pA", -6e3), ("ms", "pA", -6e6)]
)
def test_connections_convert_units_and_time(tmp_path, time, current, rate):
    path = written(tmp_path / "m.cellml", cellml(UNITS + decay(time=time, current=current) + SOURCE))
    assert rates(load_foreign(path)) == pytest.approx({"x": rate, "y": 1})


def importing(address, component="decay"):
    return f'<import xlink:href="{address}"><component name="decay" component_ref="{component}"/></import>'


def test_imports_resolve_to_local_files(tmp_path):
    (tmp_path / "my parts").mkdir()
    written(tmp_path / "my parts" / "leaf.cellml", cellml(UNITS + decay()))
    written(tmp_path / "my parts" / "middle.cellml", cellml(importing("leaf.cellml")))
    path = written(tmp_path / "m.cellml", cellml(importing("my%20parts/middle.cellml") + UNITS + SOURCE))
    assert rates(load_foreign(path)) == pytest.approx({"x": -6e3, "y": 1})


def test_cellml_1_1_imports_keep_their_annotations(tmp_path):
    leaf = f"""<units name="mV"><unit units="volt" prefix="milli"/></units>
<component name="decay" xmlns:cmeta="http://www.cellml.org/metadata/1.0#">
<variable name="t" units="second" public_interface="in"/>
<variable name="a" units="mV" initial_value="-70"/>
<variable name="b" units="mV" initial_value="-80" cmeta:id="b">
<RDF xmlns="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<Description r:about="#b"><is xmlns="http://biomodels.net/biology-qualifiers/"
r:resource="https://chaste.comlab.ox.ac.uk/cellml/ns/oxford-metadata#membrane_voltage"/></Description></RDF>
</variable>{math((rate_of("a"), ci("b")), (rate_of("b"), ci("a")))}</component>"""
    written(tmp_path / "leaf.cellml", cellml(leaf, "1.1"))
    clock = """<component name="clock"><variable name="t" units="second" public_interface="out"/></component>
<connection><map_components component_1="clock" component_2="decay"/>
<map_variables variable_1="t" variable_2="t"/></connection>"""
    model = load_foreign(written(tmp_path / "m.cellml", cellml(importing("leaf.cellml") + clock, "1.1")))
    assert rates(model) == {"a": -80, "b": -70} and model.structure.equations.voltage == 1


LOOP = '<variable name="p" units="second"/><variable name="q" units="second"/>'
LOOP += math((ci("p"), ci("q")), (ci("q"), ci("p")))
IMPLICIT = '<variable name="p" units="second"/>' + math((apply("exp", ci("p")), ci("x")))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (UNITS + decay(extra=LOOP) + SOURCE, r"line 5: algebraic loops .* decay.[pq] -> decay.[pq] ->"),
        (UNITS + decay(extra=IMPLICIT) + SOURCE, "line 5: Implicit equations"),
        (
            UNITS + decay(extra='<reset variable="x"/>') + SOURCE,
            "line 5: the component 'decay' has a <reset>",
        ),
        (UNITS + decay(), "line 4: decay.i has no value, and decay.x uses it"),
        (UNITS + decay(current="volt") + SOURCE, "line 11: Unable to connect source.i to decay.i"),
        (UNITS + decay().replace("times", "factorial") + SOURCE, "line 6: Unsupported .*factorial"),
        (UNITS + decay().replace(' initial_value="2"', "") + SOURCE, "No initial value .*x"),
        ("<component>", "line 3.*not well-formed"),
        ("", "no differential equation"),
        (importing("https://models.invalid/leaf.cellml"), "local files only"),
        (importing("absent.cellml"), "there is no file"),
        (importing("m.cellml"), "go round in a circle"),
        (importing("leaf.cellml", "other"), "'other', which leaf.cellml does not have"),
        (importing("entity.cellml"), "entity.cellml, line 1: XML entities"),
    ],
    ids=lambda value: value[:30] if "<" not in value else "",
)
def test_bad_cellml_names_the_construct_and_the_place(tmp_path, body, message):
    written(tmp_path / "leaf.cellml", cellml(UNITS + decay()))
    written(tmp_path / "entity.cellml", '<!DOCTYPE model [<!ENTITY x "y">]>' + cellml(UNITS + decay()))
    with pytest.raises(InputError, match=message):
        load_foreign(written(tmp_path / "m.cellml", cellml(body)))


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (("gNa = 1 [mS/uF]", "gNa = INa"), "algebraic loops"),
        (("gNa = 1 [mS/uF]", "gNa = 1 +"), r"line 2\d"),
        (("gNa = 1 [mS/uF]", "gNa = sqrt(V)"), "line 26: inward.gNa is not finite at the start"),
        (("in [ms] bind", "in [mV] bind"), "no unit of time"),
        (("gNa = 1 [mS/uF]", "gNa = " + "(" * 2000 + "1" + ")" * 2000), "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_mmt_names_the_construct_and_the_place(tmp_path, replacement, message):
    with pytest.raises(InputError, match=message):
        load_foreign(edited_cell(tmp_path, replacement))


def test_a_missing_unit_of_time_is_asked_for(tmp_path):
    unitless = ("0 in [ms] bind", "0 bind")
    with pytest.warns(UserWarning, match="taken to be in ms"):
        assert load_foreign(edited_cell(tmp_path, unitless)).structure.stimulus == OWN_STIMULUS
    with pytest.raises(InputError, match="is the time, but has no unit"):
        load_foreign(edited_cell(tmp_path, unitless, ("1 50 1 1000 0", "1 0.05 0.001 1 0")))


def test_names_are_never_code(tmp_path):
    model = small_model(tmp_path, "exit = 2\nnp = 3\nlambda = 5\ndot(import) = exit * np * lambda", **{"import": 1})
    assert rates(model) == {"import": 30}


def test_the_published_files_have_myokits_rates(shared):
    paths = sorted((shared / "data" / "cellml").glob("*.cellml"))
    assert len(paths) == 6
    for path in paths:
        own = myokit.formats.importer("cellml").model(str(path))
        per_second = float(myokit.Unit.conversion_factor(myokit.units.s, own.time().unit()))
        expected = dict(zip((state.name() for state in own.states()), own.evaluate_derivatives(), strict=True))
        found = {name.split(".")[-1]: rate / per_second for name, rate in rates(load_foreign(path)).items()}
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-30), path.name
