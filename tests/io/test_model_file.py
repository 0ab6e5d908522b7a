import math

import numpy as np
import pytest
import yaml

import jaxbg
from jaxbg import InputError, Model, Pacing, Stimulus, load_model, save_model
from jaxbg.io import model_file
from tests.io.rates import SMALL_CELL, amount_rates, every_law, fluxes, outputs

SPECIES = "species: {A: 3 mM, B: 1 mM}\n"
CHANNEL = """
species: {Ki: 140, Ke: 5}
membrane: {capacitance: 1 pF}
channels:
  K:
    pores: {K: {conductance: 1}}
    gates:
"""


@pytest.fixture
def load(tmp_path):
    def loaded(text, **options):
        (tmp_path / "model.yaml").write_text(f"jaxbg: 1\n{text}", "utf-8")
        return load_model(tmp_path / "model.yaml", **options)

    return loaded


def assert_same(first, second):
    assert first.structure == second.structure
    np.testing.assert_array_equal(first.values, second.values)


def test_a_version_1_file_still_means_what_it_meant():
    model = load_model(SMALL_CELL)
    u = -70 / (1e3 * 8.314 * 300.15 / 96485)
    n = 1 / (1 + 100 / 500 * math.exp(-1.5 * u))
    expected = {"V": -70, "Cm": 2e4, "Nai": 10, "Cai": 1e-4, "NO": 2, "Ke": 4.5, "K.n": n, "TNa": 0.01}
    assert {name: model[name] for name in expected} == pytest.approx(expected)
    assert (model.name, model.chemostats) == ("small cell", ("Ke", "Nae"))
    assert model.structure.stimulus == Stimulus(20.0, 1e-3, 0.01, 0.05, carrier=("Ki", "Ke"))
    expected = {
        "flux:dimerise": 2 * 0.1 * 2**2,
        "flux:binding": 0.5 * 2 * (1e5 * 0.04 * 1e-4 - 40 * 0.01),
        "flux:load": 0.02 * 145 - 30 * 0.01 * math.exp(0.5 * u),
        "flux:Na.block.S1": 1000 / 6.022e8 * 0.1 * 3e3 * 1e-4,
        "flux:K.K": 2 * n**2 * 0.2 * u / math.expm1(u) * (140 * math.exp(u) - 4.5),
        "current:Na": 0.5 * 0.1 * -70 * (1 - math.log(14.5) / u),
    }
    assert outputs(model, expected) == pytest.approx(list(expected.values()), rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxbg.cardiac.cell("A", 2),
        lambda: jaxbg.cardiac.cell("B").scale(K=0.5, NaK=0.0),
        lambda: jaxbg.cardiac.cell("C", 3).with_channel_start("Na", {"Na_S000": 0.25, "Na_S311": 0.75}),
        lambda: Model((law := every_law()).parts(), name=law.name),
    ],
)
def test_a_model_saves_and_loads_back_unchanged(build, tmp_path):
    model = build()
    save_model(model, tmp_path / "first.yaml")
    assert_same(load_model(tmp_path / "first.yaml"), model)
    save_model(load_model(tmp_path / "first.yaml"), tmp_path / "second.YML")
    assert (tmp_path / "first.yaml").read_bytes() == (tmp_path / "second.YML").read_bytes()


def test_names_that_yaml_would_take_for_something_else_stay_names(load, tmp_path):
    model = load('name: "a: b\\n#c"\nspecies: {NO: 1e6, on: 010, null: 1, y: 1E-3}\nchemostats: [NO]')
    assert dict(zip(model.names, model.values, strict=False))["on"] == 10
    assert (model["NO"], model["y"], model.chemostats) == (1e6, 1e-3, ("NO",))
    save_model(model, tmp_path / "saved.yaml")
    assert_same(load_model(tmp_path / "saved.yaml"), model)
    assert list(yaml.safe_load((tmp_path / "saved.yaml").read_text())["species"]) == ["NO", "on", "null", "y"]


@pytest.mark.parametrize(
    ("places", "constants", "flux"),
    [
        (("c", "c"), "kf: 2, kr: 1", 4 * 17),
        (("c", "c"), "kf: 0.12 /(uM min), kr: 1e-3 /ms", 4 * 17),
        (("c", "c"), "kf: 2 fmol/s/mM^2, kr: 1 pL/s", 17),
        (("c", "d"), "kf: 2 /mM/s, kr: 1 /s, in: d", 10 * 17),
    ],
)
def test_a_rate_constant_is_per_volume_unless_its_unit_is_a_flux(load, places, constants, flux):
    model = load(
        "compartments: {c: 4 pL, d: 10}\n"
        f"species: {{A: 3 mM in {places[0]}, B: 1 mM in {places[1]}}}\n"
        f"reactions: {{r: {{equation: 2 A <-> B, {constants}}}}}"
    )
    assert fluxes(model) == pytest.approx([flux])


def test_bond_graph_parameters_equilibria_and_aliases(load):
    model = load(
        "species: {A: {amount: 3, K: 2}, B: {amount: 1, K: 0.5 /fmol}, C: 1, D: 1}\n"
        "reactions:\n  r: &first {equation: A <-> B, kappa: 1 pmol/s}\n  s: {<<: *first, kappa: 2}\n"
        "equilibria:\n  - {equation: A <-> C + D, constant: 3 uM}"
    )
    assert fluxes(model) == pytest.approx([5500, 11])
    assert model["K:A"] / (model["K:C"] * model["K:D"]) == pytest.approx(3e-3)


def test_a_file_changes_a_built_in_model(load):
    cell = jaxbg.cardiac.cell("A", 2)
    assert_same(load("name: cardiac\nbase: {model: cardiac, variant: a, ic: 2}"), cell)
    model = load(
        """
base: {model: cardiac, variant: A, ic: 2}
remove: [Kp]
replace: [K1]
chemostats: [Ke]
species: {Drug: 2 uM in outside}
membrane: {stimulus: {period: 500 ms}}
channels:
  K1: {pores: {K: {conductance: 3 nS}}}
  new:
    gates: {a: {alpha: 1, beta: 3}}
    pores: {Na: {permeability: 1e-3}}
set: {Nae: 0.13 M}
scale: {LCC: 50 %}
"""
    )
    assert [channel.name for channel in model.structure.channels] == ["Na", "K1", "K", "LCC", "new"]
    assert (model["Nae"], model["scale:LCC"], model["new.a"]) == pytest.approx((130, 0.5, 0.25))
    assert model.structure.stimulus == cell.structure.stimulus._replace(period=0.5)
    assert "Ke" in model.chemostats
    assert model.amounts[model.species.index("Drug")] == pytest.approx(2e-3 * 5.182)
    reversal = cell.constants.thermal_voltage * math.log(cell["Ke"] / cell["Ki"])
    assert outputs(model, ["current:K1"]) == pytest.approx(3 * (-85 - reversal))
    assert outputs(model, ["current:K"]) == pytest.approx(outputs(cell, ["current:K"]))


LOOP = """species: {A: 1, B: 1}
reactions:
  r: {equation: A <-> B, kf: 4, kr: 1}
  s: {equation: A <-> B, kf: 1, kr: 1}
"""


def test_rebalancing_is_asked_for_in_the_file_or_the_call(load):
    for model in (load(LOOP + "rebalance: true"), load(LOOP, rebalance=True)):
        assert model.kf / model.kr == pytest.approx([2, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("speceis: {A: 1}", "line 2: unknown key 'speceis'. Did you mean 'species'"),
        ("species:\n  A: 1\n  A: 2", "line 4, species: 'A' is given twice, first in line 3"),
        ("species:\n  A: 1 mV", "line 3, species.A: the unit 'mV' measures something else"),
        ("species:\n  A: 1,5 mM", "line 3, species.A: '1,5 mM' is not a number"),
        ("species: {A: 1,5}", "line 2, species: '5' cannot name a species|line 2, species.5"),
        ("species:\n  A: -1", "line 3, species.A: the value is -1.0, but must be"),
        ("species:\n  A: .nan", "line 3, species.A: '.nan' is not a number"),
        ("species:\n  A: 1e999", "line 3, species.A: the value is inf"),
        ("species:\n  A:", "line 3, species.A: this needs a single value"),
        ("species:\n  A:1", "line 2, species: .* a space after the colon"),
        ("species:\n\tA: 1", "line 3: this is not YAML .* not tabs"),
        ("species: {A: 1\nname: x", "line 3: this is not YAML .* from line 2"),
        ("species: {A: 1}\n---\nspecies: {B: 1}", "line 4: a second YAML document"),
        ("species: !!python/object/apply:builtins.dict []", "line 2, species: the YAML tag"),
        ("species: &self {A: *self}", "has no anchor that ends before it"),
        ("name: " + "[" * 30 + "]" * 30, "nested 20 deep"),
        ("name: " + "[" * 5000, "nest"),
        ("compartments: {cell: 1, bath: 2}\n" + SPECIES, "line 3, species.A: say which compartment"),
        ("compartments: {cell: 1}\nspecies: {A: 1 in cel}", "line 3, species.A: .* Did you mean 'cell'"),
        (SPECIES + "chemostats: [a]", "line 3, chemostats: .* Did you mean 'A'"),
        (SPECIES + "chemostats: {A: 1}", "line 3, chemostats.A: there is already a species"),
        (SPECIES + "reactions:\n  r: {equation: A <-> BB, kf: 1, kr: 1}", "line 4, .* Did you mean 'B'"),
        (SPECIES + "reactions:\n  r: {equation: A -> B, kf: 1, kr: 1}", "line 4, .* needs one '<->'"),
        (SPECIES + "reactions:\n  r: {equation: A <-> B, kf: 1}", "line 4, reactions.r: give both"),
        (SPECIES + "reactions:\n  r: {equation: A <-> B, kf: 1,5, kr: 1}", "line 4, .* a comma comes before"),
        (SPECIES + "reactions:\n  r: {equation: 2 A <-> B, kf: 1 /s, kr: 1}", "r.kf: .* Use 1/s/mM"),
        (SPECIES + "reactions:\n  r: {equation: A <-> B, kappa: 1}", "line 4, reactions.r: .* needs its K"),
        (
            "compartments: {c: 1, d: 2}\nspecies: {A: 1 in c, B: 1 in d}\n"
            "reactions: {r: {equation: A <-> B, kf: 1, kr: 1}}",
            "line 4, reactions.r: .* ambiguous",
        ),
        (LOOP, "line 4, reactions.r: .* loop r, s: .* factor of 4 .* `rebalance: true`"),
        (SPECIES + "set: {AA: 1}", "line 3, set.AA: .* Did you mean 'A'"),
        (CHANNEL + "      n: {alpha: 1, bta: 1}", "line 9, channels.K.gates.n: .* Did you mean 'beta'"),
        (CHANNEL + "      n: {alpha: 1, beta: 1, copies: 1.5}", "whole number"),
        (
            CHANNEL + "".join(f"      g{n}: {{alpha: 1, beta: 1}}\n" for n in range(60)),
            "line 6, .* 4096 states",
        ),
        ("base: cardiak", "line 2, base: .* Did you mean 'cardiac'"),
        ("base: {model: cardiac, varient: A}", "Did you mean 'variant'"),
        ("base: {model: cardiac, ic: 4}", "line 2, base: Unknown initial condition"),
        ("base: cardiac\nremove: [LLC]", "line 3, remove: .* Did you mean 'LCC'"),
        ("base: cardiac\nchannels: {K1: {pores: {}}}", r"line 3, channels.K1: .* `replace: \[K1\]`"),
        (
            "base: cardiac\nreplace: [K1]\nchannels: {Kl: {pores: {}}}",
            "line 3, replace: .* nothing named 'K1'",
        ),
        (
            "base: cardiac\nmembrane: {stimulus: {duration: 2}}",
            "line 3, membrane.stimulus: .* fit in the period",
        ),
        ("remove: [K]", "no model to change"),
        ("", "model.yaml: The model is empty"),
    ],
    ids=lambda value: value[-24:],
)
def test_an_error_gives_the_place_and_the_remedy(load, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert "model.yaml" in str(error.value)


def test_files_past_a_limit_are_refused(load, monkeypatch):
    doubling = "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
    with pytest.raises(InputError, match="1,000,000 entries, aliases expanded"):
        load(f"a0: &a0 x\n{doubling}")
    with pytest.raises(InputError, match="at most 20000 species"):
        load("species:\n" + "".join(f"  S{n}: 1\n" for n in range(20001)))
    monkeypatch.setattr(model_file, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="the limit for such a file"):
        load("#" * 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [("species: {A: 1}", "Start it with `jaxbg: 1`"), ("jaxbg: 2\nnew: 1", "Update jaxbg")],
)
def test_the_version_is_checked_first(text, message, tmp_path):
    (tmp_path / "model.yml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "model.yml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_the_same_model(encoding, tmp_path):
    text = SMALL_CELL.read_text().replace("\n", "\r\n").replace(" uM", "\N{NO-BREAK SPACE}\N{MICRO SIGN}M")
    (tmp_path / "model.yaml").write_bytes(text.encode(encoding))
    assert_same(load_model(tmp_path / "model.yaml"), load_model(SMALL_CELL))


def test_the_command_line_exports_and_loads(cli, tmp_path):
    assert cli("export", "--variant", "A", "--period", 0.5, "--set", "Ke=8", tmp_path / "cell.yaml").status == 0
    model, cell = load_model(tmp_path / "cell.yaml"), jaxbg.cardiac.cell("A").set(Ke=8)
    assert Pacing().resolved(model).period == 0.5
    assert amount_rates(model) == amount_rates(cell)
    for arguments, message in (
        (["export", tmp_path / "cell.toml"], "YAML, not TOML"),
        (["simulate", tmp_path / "cell.toml"], "YAML, not TOML"),
        (["simulate", tmp_path / "cell.yam"], "Did you mean '.yaml'"),
        (["simulate", tmp_path / "missing.yaml"], "Cannot read"),
        (["simulate", "cardiak"], "Did you mean 'cardiac'"),
        (["simulate", tmp_path / "cell.yaml", "--variant", "A"], "cardiac cell alone"),
    ):
        result = cli(*arguments)
        assert (result.status, message in result.err) == (2, True), result.err
