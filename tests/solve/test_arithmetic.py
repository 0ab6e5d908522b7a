"""What makes the compiled arithmetic faster must not change its results."""

import jax
import numpy as np
import pytest

from jaxbg.solve.differentiate import pull_back
from jaxbg.solve.expression import depending_on, exp, less, log, symbols, walk, where
from jaxbg.solve.program import Program
from jaxbg.solve.routine import Routine
from jaxbg.solve.simplify import gather_fixed_factors, share_reciprocals

X, Y, A, B = VARIABLES = symbols("test", 4)
RANDOM = np.random.default_rng(0)
SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e308, -1e308]


def compiled(expression, points):
    routine = Routine([[X]], [[expression]], interpreted=False)
    return np.asarray(jax.jit(lambda x: routine(x[None], in_kernel=False)[0][0])(np.asarray(points)))


def value(expressions, point):
    return Program([VARIABLES], [expressions])(point)[0]


def divisions(roots, variables=(X, Y)):
    return sum(node.operation == "divide" for node in depending_on(roots, variables) & set(walk(roots)))


def test_exp_is_right_to_the_last_digit():
    points = np.concatenate([RANDOM.uniform(-708, 709.4, 50_000), RANDOM.normal(size=50_000), np.logspace(-300, 0)])
    np.testing.assert_array_max_ulp(compiled(exp(X), points), np.exp(points), 2)


def test_log_is_right_to_the_last_digits():
    near_one = 1 + np.outer([-1, 1], np.logspace(-16, -1, 1000)).ravel()
    points = np.concatenate([10 ** RANDOM.uniform(-307, 308, 50_000), RANDOM.uniform(0.3, 3, 50_000), near_one])
    np.testing.assert_array_max_ulp(compiled(log(X), points), np.log(points), 4)


@pytest.mark.parametrize(("ours", "theirs"), [(exp, np.exp), (log, np.log)])
def test_special_values_are_numpys(ours, theirs):
    points = [*SPECIAL, 710.0, -746.0]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(ours(X), points), theirs(points), rtol=1e-15)


def random_expression(random, depth):
    if not depth:
        return [*VARIABLES, X + 2][random.integers(5)]
    a, b = (random_expression(random, random.integers(max(depth - 2, 0), depth)) for _ in range(2))
    return [a * b, a / b, 3 / a, -(a / -b), a * a + b, a / (1 + exp(-b)), where(less(X, Y), a, b)][random.integers(7)]


@pytest.mark.parametrize("seed", range(5))
def test_rewritten_expressions_keep_their_values(seed):
    random = np.random.default_rng(seed)
    roots = [random_expression(random, 5) for _ in range(40)]
    rewritten = share_reciprocals(gather_fixed_factors(roots, [X, Y]))
    points = random.uniform(0.5, 2, (20, 4))
    assert divisions(rewritten) < divisions(roots)
    np.testing.assert_allclose(value(rewritten, points), value(roots, points), rtol=1e-13)


def test_a_gate_with_a_time_constant_needs_no_division():
    rate = (A - X) / (B / (1 + exp(Y * A / B)))
    assert (divisions([rate]), divisions(gather_fixed_factors([rate], [X, Y]))) == (3, 0)


def test_a_divisor_of_zero_in_a_branch_not_taken_spoils_no_gradient():
    (rate,) = share_reciprocals(gather_fixed_factors([where(less(0, A), X / A + Y / A, B * X)], [X, Y]))
    assert value(pull_back([rate], [Y], VARIABLES), np.array([2.0, 3.0, 0.0, 5.0])).tolist() == [15, 0, 0, 6]
