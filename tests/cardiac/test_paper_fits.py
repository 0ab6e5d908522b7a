import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxbg.cardiac import cell, luo_rudy
from jaxbg.cardiac.constants import GATES, PERMEABILITIES
from jaxbg.cardiac.fit_exchanger import Bath, cycling_rate, exchanger_problem, fitted_exchanger
from jaxbg.cardiac.fit_gates import gate_rates
from jaxbg.cardiac.fit_study import (
    PUBLISHED_LOSSES,
    fit_luo_rudy,
    fitted_gate,
    paper_problems,
    refitted_cell,
    solve_paper_problem,
)
from jaxbg.errors import InputError
from jaxbg.report.fit_figures import f_gate_responses

PUBLISHED_EXCHANGER = {
    "kappa3": 323.25923,
    "kappa6": 6.9114473,
    "K1": 41135166.3,
    "K2": 0.13419021,
    "K3": 469173.292,
    "K4": 2528149.55,
    "K5": 3413.97763,
    "K6": 51.2286083,
    "K_Nai": 0.0221888819,
    "K_Cai": 1425.91231,
    "Delta": -0.55679012,
}
SEARCHED = ("m", "h", "j", "K1", "X", "f")


@pytest.fixture(scope="module")
def fits():
    return fit_luo_rudy()


@pytest.mark.parametrize("gate", SEARCHED)
def test_the_losses_are_the_papers_and_the_fits_reach_them(fits, gate):
    problem = paper_problems()[gate]
    published = GATES["f1"] + GATES["f2"] if gate == "f" else GATES[gate]
    values = {parameter.name: value for parameter, value in zip(problem.parameters, published, strict=True)}
    assert problem.loss(values) == pytest.approx(PUBLISHED_LOSSES[gate], rel=1e-6)
    assert all(parameter.guess is None for parameter in problem.parameters)
    for fit in (fits[gate], *(solve_paper_problem(problem, seed) for seed in (1, 2, 3))):
        assert fit.converged
        assert problem.loss(fit.parameters) == pytest.approx(fit.loss)
        assert fit.loss <= (11.469 if gate == "f" else 1.00001 * PUBLISHED_LOSSES[gate])


def test_permeabilities(fits):
    exact = PERMEABILITIES | {"K1": 1.120644, "K": 0.229892, "Kp": 0.0136889}
    assert {pore: fits[f"P_{pore}"].parameters["P"] for pore in exact} == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("gate", ["Xi", "Kp", "d"])
def test_formulas_give_the_published_gates(fits, gate):
    assert fitted_gate(fits, gate) == pytest.approx(GATES[gate], rel=1e-8)
    assert fits[gate].loss < 1e-25


def test_the_f_gates_response_is_that_of_its_three_reactions(fits):
    time = np.linspace(0, 100, 2001)

    def voltage(t):
        return -80 + 110 * np.sin(np.pi * t / 100) ** 2

    def scheme(t, states):
        (a1, b1), (a2, b2) = (np.array(gate_rates(values, voltage(t), f"{f}.")) / 1e3 for f in ("f1", "f2"))
        o1, o2 = states
        across = 1e4 * (o1 * b1 * a2 / (a1 * b2) - o2)
        return [a1 * (1 - o1 - o2) - b1 * o1 - across, a2 * (1 - o1 - o2) - b2 * o2 + across]

    values = fits["f"].parameters
    _, ours = f_gate_responses(fits, time, voltage(time))
    solved = solve_ivp(scheme, (0, 100), [ours[0], 0], "LSODA", time, rtol=1e-6)
    assert ours == pytest.approx(solved.y.sum(axis=0), abs=1e-4)


def network_rate(exchanger, v, bath):
    """The steady cycling rate of all six reactions, by the sum over a ring's spanning trees."""
    u = v / luo_rudy.THERMAL_VOLTAGE
    forward = np.array([r.kf * np.exp(r.zf * u) for r in exchanger.reactions]) * [
        1,
        bath.cai,
        1,
        1,
        bath.nae**3,
        1,
    ]
    reverse = np.array([r.kr * np.exp(r.zr * u) for r in exchanger.reactions]) * [
        bath.nai**3,
        1,
        1,
        bath.cae,
        1,
        1,
    ]
    trees = sum(
        np.roll(reverse, -state)[:gap].prod() * np.roll(forward, -state)[gap + 1 :].prod()
        for state in range(6)
        for gap in range(6)
    )
    return (forward.prod() - reverse.prod()) / trees


def test_the_exchanger_in_the_cell_cycles_as_it_was_fitted(fits):
    for values in (PUBLISHED_EXCHANGER, fits["NCX_luo_rudy"].parameters):
        exchanger = fitted_exchanger(values)
        assert network_rate(exchanger, -110, Bath(0, 140, 430e-6, 1)) == pytest.approx(700, rel=1e-3)
        for v, bath in (
            (-85, Bath(10, 140, 1e-4, 1.8)),
            (30, Bath(10, 140, 1e-4, 1.8)),
            (0, Bath(8, 140, 5e-3, 2)),
        ):
            assert network_rate(exchanger, v, bath) == pytest.approx(float(cycling_rate(values, v, bath)), rel=1e-3)


def test_the_refitted_cell_has_the_fitted_kinetics(fits):
    refitted = refitted_cell(fits)
    assert refitted.reactions == cell().reactions
    for reaction in fitted_exchanger(fits["NCX_luo_rudy"].parameters).reactions:
        assert refitted.kf[refitted.reactions.index(reaction.name)] == pytest.approx(reaction.kf)
    assert refitted["zr:LCC.f1"] == pytest.approx(fits["f"].parameters["f1.zr"])


def test_the_exchanger_on_the_recordings(shared):
    problem = exchanger_problem(shared / "data" / "ncx")
    assert sum(len(series.y) for series in problem.observed) == 103
    assert problem.loss(PUBLISHED_EXCHANGER) == pytest.approx(0.8730462, rel=1e-6)
    fit = solve_paper_problem(problem)
    assert problem.loss(fit.parameters) <= 0.8730446
    assert len(fit.unidentified) == 8
    assert all("Delta" not in combination.weights for combination in fit.unidentified)


@pytest.fixture
def recordings(tmp_path):
    """Luo and Rudy's equation as three files, each saved in another way."""
    v = np.arange(-120.0, 61.0, 2.5)
    for name, separator, volts, baths in (
        ("Kimura_Nae.csv", ",", False, {f"Nae = {c:g}mM": (0, c, 430e-6, 1) for c in (140, 17.5, 70, 35)}),
        ("kimura_cae.CSV", "\t", True, {"low": (10, 140, 172e-6, 1), "high": (10, 140, 172e-6, 4)}),
        ("BW_Cai.csv", ";", False, {"I": (15, 135, 450e-6, 2)}),
    ):
        x = v[::9] if name.startswith("BW") else v[::-1]
        columns = [
            x / 1000 if volts else x,
            *(luo_rudy.exchanger_current(x, *bath) for bath in baths.values()),
        ]
        header = separator.join(["V (V)" if volts else "x", *baths])
        np.savetxt(tmp_path / name, np.transpose(columns), delimiter=separator, header=header, comments="")
    return tmp_path


def test_recordings_are_read_by_concentration_and_unit(recordings):
    for read, exact in zip(exchanger_problem(recordings).observed, exchanger_problem().observed, strict=True):
        assert read.y == pytest.approx(exact.y)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("BW_Cai.csv", "x,I\n-10,1\n20,NaN\n", "row 3: I is 'NaN'"),
        ("BW_Cai.csv", "x,I\n-10,1\n20,0\n", "is 0 at 20 mV"),
        ("BW_Cai.csv", "x,I\n-0.1,1\n0.05,2\n", "in mV"),
        ("kimura_cae.CSV", "x,a\n-120,1\n50,2\n", "has 2 columns"),
        ("kimura_cae.CSV", "x,1 mM,2 mM\n-120,1,1\n50,2,2\n", "no column for 4 mM"),
        ("kimura_cae.CSV", "x,a,b\n-60,1,1\n50,2,2\n", "must cover -110 to 40 mV"),
    ],
)
def test_bad_recordings(recordings, file, text, message):
    (recordings / file).write_text(text)
    with pytest.raises(InputError, match=f"{file}.*{message}"):
        exchanger_problem(recordings)
