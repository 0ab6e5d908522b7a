import pickle

import jax
import numpy as np
import pytest

from jaxbg.solve.differentiate import jacobian, pull_back, push_forward
from jaxbg.solve.expression import FUNCTIONS, ZERO, apply, bernoulli, less, log, symbols, where
from jaxbg.solve.program import Program
from jaxbg.solve.routine import Routine
from jaxbg.solve.static_lu import StaticLU

X, Y = VARIABLES = symbols("test", 2)
EVERY_OPERATION = [
    *(apply(name, X * Y) for name in FUNCTIONS),
    *(X**Y, X**-2.5, X / Y - (-X), where(less(X, Y), X * X, Y), less(Y, X) * X, where(X, Y, 2), bernoulli(X)),
]
POINT = np.array([0.3, 1.7])


def value(expressions, point=POINT):
    return Program([VARIABLES], [expressions])(point)[0]


def test_all_derivatives_agree_with_differences():
    steps = 1e-6 * np.eye(2)
    expected = (value(EVERY_OPERATION, POINT + steps) - value(EVERY_OPERATION, POINT - steps)).T / 2e-6
    rows = jacobian(EVERY_OPERATION, VARIABLES)
    sparse = [[value([row[j]])[0] if j in row else 0 for j in range(2)] for row in rows]
    np.testing.assert_allclose(sparse, expected, atol=1e-7)
    pushed = value(push_forward(EVERY_OPERATION, {X: Y, Y: X}))
    np.testing.assert_allclose(pushed, expected @ POINT[::-1], atol=1e-7)
    pulled = value(pull_back(EVERY_OPERATION, [X] * len(rows), VARIABLES))
    np.testing.assert_allclose(pulled, POINT[0] * expected.sum(axis=0), atol=1e-7)


@pytest.mark.parametrize("interpreted", [False, True])
@pytest.mark.parametrize("point", [POINT, np.array([[0.3, 0.9, 0.01], [1.7, 0.5, 3.0]])])
def test_compiled_routines_agree_with_numpy(interpreted, point):
    expressions = [*EVERY_OPERATION, *(apply("exp", n * X) for n in range(5)), X]
    routine = Routine([VARIABLES], [expressions], interpreted)
    (found,) = jax.jit(lambda vector: routine(vector, in_kernel=False))(point)
    np.testing.assert_allclose(found, value(expressions, point.T).T, rtol=1e-13)


def test_a_branch_not_taken_spoils_no_derivative():
    safe = where(less(0, X), log(X) * X**0.5, Y)
    at_zero = np.array([0.0, 2.0])
    assert value(pull_back([safe], [Y], VARIABLES), at_zero).tolist() == [0, 2]
    assert value(push_forward([safe], {X: Y, Y: Y}), at_zero).tolist() == [2]


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_jax_differentiates_a_program_twice(derivative):
    first = derivative(lambda point: value(EVERY_OPERATION, point))
    rows = jacobian(EVERY_OPERATION, VARIABLES)
    np.testing.assert_allclose(first(POINT), [[value([row.get(j, ZERO)])[0] for j in range(2)] for row in rows])
    expected = np.stack([(first(POINT + step) - first(POINT - step)) / 2e-6 for step in 1e-6 * np.eye(2)], axis=-1)
    np.testing.assert_allclose(derivative(first)(POINT), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_what_is_not_used_spoils_none_of_jaxs_derivatives(derivative):
    outputs = [where(less(0, X), (Y / X) ** Y, 3 * Y), where(less(Y / X, 1), X, Y * Y), log(X) * Y]
    assert derivative(lambda point: value(outputs, point)[:2])(np.array([0.0, 2.0])).tolist() == [[0, 3], [0, 4]]


def test_an_infinite_derivative_stays_infinite():
    assert jax.grad(lambda point: value([X**0.5 + Y], point)[0])(np.array([0.0, 2.0])).tolist() == [np.inf, 1]


def test_an_expression_is_itself_after_pickling():
    assert pickle.loads(pickle.dumps(bernoulli(X + Y))) is bernoulli(X + Y)


def test_static_lu_agrees_with_lapack():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(12, 12)) * (random.random((12, 12)) < 0.2) + 5 * np.eye(12)
    lu = StaticLU.plan([set(np.flatnonzero(row).tolist()) for row in matrix], 10**6)
    entries, right = symbols("a", 144), symbols("b", 12)
    factors = lu.factor({(i, j): entries[12 * i + j] for i, j in zip(*np.nonzero(matrix), strict=True)})
    program = Program([entries, right], [lu.solve(factors, right), lu.solve_transposed(factors, right)])
    side = random.normal(size=12)
    solved, transposed = program(matrix.ravel(), side)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, side))
    np.testing.assert_allclose(transposed, np.linalg.solve(matrix.T, side))


def test_the_pivot_order_fills_nothing_into_an_arrow():
    arrow = [set(range(50)), *({0, i} for i in range(1, 50))]
    assert len(StaticLU.plan(arrow, 100).entries) == 50 + 2 * 49
    assert StaticLU.plan([set(range(50))] * 50, 100) is None
