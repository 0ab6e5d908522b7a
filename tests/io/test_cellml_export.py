import numpy as np
import pytest

import jaxbg
from jaxbg import InputError, Model, Pacing, Species, load_model, save_model
from tests.io.rates import SMALL_CELL, amount_rates, every_law, state_rates

myokit = pytest.importorskip("myokit")
libcellml = pytest.importorskip("libcellml")
MODELS = {"cell": jaxbg.cardiac.cell, "small cell": lambda: load_model(SMALL_CELL), "every law": every_law}


def in_myokit(model, folder, **options):
    import myokit.formats

    save_model(model, folder / "model.cellml", **options)
    return myokit.formats.importer("cellml").model(str(folder / "model.cellml"))


def derivatives(model, time=0.0):
    rates = model.evaluate_derivatives(inputs={"time": time})
    return {state.name(): rate for state, rate in zip(model.states(), rates, strict=True)}


@pytest.mark.parametrize("name", MODELS)
def test_libcellml_finds_nothing_to_say_of_the_syntax_or_the_units(name, tmp_path):
    save_model(MODELS[name](), tmp_path / "model.cellml")
    parser, validator, analyser = libcellml.Parser(), libcellml.Validator(), libcellml.Analyser()
    document = parser.parseModel((tmp_path / "model.cellml").read_text())
    validator.validateModel(document)
    analyser.analyseModel(document)
    tools = (parser, validator, analyser)
    assert [tool.issue(i).description() for tool in tools for i in range(tool.issueCount())] == []


@pytest.mark.parametrize(
    ("name", "voltage"), [*((name, -60.0) for name in MODELS), *(("every law", v) for v in (0.0, 0.01, 0.05))]
)
def test_myokit_finds_the_same_rates(name, voltage, tmp_path):
    model = MODELS[name]().set(V=voltage)
    imported = in_myokit(model, tmp_path)
    imported.check_units(myokit.UNIT_STRICT)
    rates = derivatives(imported)
    assert rates.pop("V") == pytest.approx(state_rates(model)["V"], rel=1e-7)
    assert sorted(rates.values()) == pytest.approx(sorted(amount_rates(model).values()), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(("stimulus", "carried"), [("conservative", 1), ("nonconservative", 0)])
def test_the_stimulus_follows_the_pacing_and_carries_its_ion(stimulus, carried, tmp_path):
    pacing = Pacing(period=0.2, amplitude=7.0, stimulus=stimulus)
    imported = in_myokit(load_model(SMALL_CELL), tmp_path, pacing=pacing)
    rest = derivatives(imported)
    for time, is_on in ((0.0099, 0), (0.0101, 1), (0.0111, 0), (0.0605, 0), (0.2105, 1)):
        rates = derivatives(imported, time)
        assert rates["V"] - rest["V"] == pytest.approx(7e3 * is_on)
        assert rates["x_Ki"] - rest["x_Ki"] == pytest.approx(7.0 * 20000 / 96485 * is_on * carried)


def test_myokit_runs_the_cell_to_the_same_action_potential(tmp_path):
    from myokit.lib import guess

    cell = jaxbg.cardiac.cell()
    imported = in_myokit(cell, tmp_path)
    assert imported.count_states() == 1 + len(cell.species) - len(cell.chemostats)
    protocol = guess.remove_embedded_protocol(imported)
    try:
        simulation = myokit.Simulation(imported, protocol)
    except myokit.CompilationError:
        pytest.skip("Myokit needs a C compiler and SUNDIALS")
    simulation.set_tolerance(1e-14, 1e-8)
    times = np.linspace(0.005, 0.995, 100)
    log = simulation.run(1.0, log=["membrane.V", "species.Ki"], log_times=times)
    run = jaxbg.simulate(cell, Pacing(), times=times, rtol=1e-8)
    assert max(log["membrane.V"]) > 20
    np.testing.assert_allclose(log["membrane.V"], run["V"], atol=0.01)
    np.testing.assert_allclose(log["species.Ki"], run["Ki"], atol=1e-6)


def test_what_cannot_be_written_is_refused(tmp_path):
    path, cell = tmp_path / "model.cellml", load_model(SMALL_CELL)
    with pytest.raises(InputError, match="one period"):
        save_model(cell, path, pacing=Pacing([0.1, 0.2]))
    with pytest.raises(InputError, match="no membrane"):
        save_model(Model(Species("A", 1.0)), path, pacing=Pacing(amplitude=1.0, duration=1e-3))
    with pytest.raises(InputError, match="Nothing in model changes"):
        save_model(Model(Species("A", 1.0, chemostat=True)), path)
    assert not path.exists()
    save_model(cell, path)
    with pytest.raises(InputError, match="not a bond graph"):
        save_model(load_model(path), tmp_path / "again.cellml")
