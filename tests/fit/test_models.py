import numpy as np
import pytest

from jaxbg.errors import InputError
from jaxbg.fit import Parameter, Problem, Series, least_squares
from jaxbg.network.model import Model
from jaxbg.network.parts import Reaction, Species

RING = Model(
    [Species(name, 1.0) for name in "ABC"],
    [Reaction("ab", "A <-> B", 2, 1), Reaction("bc", "B <-> C", 3, 1), Reaction("ca", "C <-> A", 1, 6)],
)
AMOUNTS = np.random.default_rng(0).random((6, 3))


def fluxes(model, amounts):
    return model.flux(amounts).ravel()


def problem(kf, kr, names=("kappa:ab", "kappa:bc", "kappa:ca", "K:A", "K:B", "K:C")):
    measured = (kf * AMOUNTS - kr * np.roll(AMOUNTS, -1, axis=1)).ravel()
    parameters = [Parameter(name, 1e-3, 1e3, log=True) for name in names]
    return Problem(fluxes, parameters, [Series("flux", np.arange(18), measured)], data=AMOUNTS, model=RING)


def test_a_models_kinetics_are_recovered_and_applied():
    fit = least_squares(problem([4, 1, 5], [2, 10, 1]), optimiser=None)
    fitted = fit.apply(RING)
    assert [*fitted.kf, *fitted.kr] == pytest.approx([4, 1, 5, 2, 10, 1])
    # Fluxes show only the products of kappa and K.
    (combination,) = fit.unidentified
    assert list(combination.weights.values()) == pytest.approx([1, 1, 1, -1, -1, -1])


def test_data_that_break_detailed_balance_still_give_a_model_that_keeps_it():
    fit = least_squares(problem([4, 4, 4], [1, 1, 1]), optimiser=None)
    fitted = fit.apply(RING)
    assert fit.loss > 1
    assert np.prod(fitted.kf / fitted.kr) == pytest.approx(1)


def test_names_and_bounds_are_checked_against_the_model():
    with pytest.raises(InputError, match="Did you mean 'kappa:ab'"):
        problem(1, 1, ["kapa:ab"])
    with pytest.raises(InputError, match="bounds of K:A are too wide"):
        Problem(fluxes, [Parameter("K:A", -1, 1)], model=RING)
