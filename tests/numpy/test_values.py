"""A traced NumPy function has NumPy's own values."""

import jax
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import gsa_jax as gsa
from benchmarks.drop_in import FUNCTIONS
from benchmarks.numpy_functions import STYLED

pytestmark = pytest.mark.usefixtures("x64")
SIZE = 4
POINTS = np.random.default_rng(0).uniform(-2, 2, (3, SIZE))
WEIGHTS = np.array([0.5, -1.25, 2.0, 0.75])
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def assert_traces_to_itself(function, points=POINTS):
    with np.errstate(all="ignore"):
        expected = [function(point.copy()) for point in points]
    traced = jax.jit(jax.vmap(gsa.from_numpy(function)))(points)
    np.testing.assert_allclose(traced, expected, rtol=1e-9, atol=1e-11)


def compiled_from(lines):
    """A function of x with this body."""
    names = {"np": np, "special": scipy.special, "w": WEIGHTS}
    exec("def function(x):\n" + "".join(f"    {line}\n" for line in lines), names)
    return names["function"]


UNARY = [
    *("np.sin({})", "np.tanh({})", "abs({})", "-{}", "({})**2", "np.sqrt(1 + ({})**2)", "special.expit({})"),
    *("np.cumsum({})", "np.sort({})", "({})[::-1]", "np.roll({}, 1)", "np.clip({}, -1, 1)", "np.asarray({})"),
    *("np.array([v * 2 for v in {}])", "np.add.accumulate({})", "np.exp(1j * ({})).real", "({}).copy()"),
    *("np.polyval(w, np.sin({}))", "np.interp({}, [-1, 0, 2], [3, 1, 2])", "np.full(4, np.max({}))"),
    *("({}).reshape(2, 2).T.ravel()", "({})[[2, 0, 0, 3]]", "w * np.linalg.norm({})", "w + ({}).mean()"),
]
BINARY = [
    *("({} + {})", "({} - {})", "({} * {})", "({} / (2 + np.cos({})))", "np.maximum({}, {})"),
    *("np.where(w > 0, {}, {})", "np.where(x > 0, {}, {})", "np.hypot({}, {})", "(w * (({}) @ ({})))"),
    *("np.concatenate([({})[:1], ({})[1:]])", "np.outer({}, {}).sum(axis=0)"),
]


def _applied(templates, *operands):
    return st.builds(lambda form, *parts: f"({form.format(*parts)})", st.sampled_from(templates), *operands)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "x", "w", "np.arange(4)"]),
    lambda inner: _applied(UNARY, inner) | _applied(BINARY, inner, inner),
    max_leaves=8,
)
NAMES = st.sampled_from("abc")
PARTS = st.sampled_from(["[:2]", "[2:]", "[1:3]", "[::2]", "[::-2]", "[[3, 0]]", ".reshape(2, 2)[:, 1]"])
PLACES = st.integers(-SIZE, SIZE - 1)
STATEMENTS = st.one_of(
    st.builds("{}{}[...] = {}{}".format, NAMES, PARTS, NAMES, PARTS),
    st.builds("{}{} {}= {}{}".format, NAMES, PARTS, st.sampled_from("+-*"), NAMES, PARTS),
    st.builds("{}[{}] = {}[{}] + 1".format, NAMES, PLACES, NAMES, PLACES),
    st.builds("{} += {}".format, NAMES, NAMES),
    st.builds("{}[{} > 0.3] = 2".format, NAMES, NAMES),
    st.builds("np.sin({}, out={})".format, NAMES, NAMES),
    st.builds(
        "{} = {}{}".format,
        NAMES,
        NAMES,
        st.sampled_from(
            ["", "[::-1]", ".copy()", ".ravel()", ".flatten()", " + 0", ".reshape(2, 2).T.ravel()"]
        ),
    ),
)


@pytest.mark.slow
@SEEDED
@given(EXPRESSIONS)
def test_a_random_expression(expression):
    assert_traces_to_itself(compiled_from([f"return x + {expression}"]))


@SEEDED
@given(st.lists(STATEMENTS, min_size=3, max_size=10))
def test_random_writes_through_views_and_aliases(statements):
    first = ["a = x * w", "b = np.zeros(4)", "c = np.array(w)"]
    assert_traces_to_itself(compiled_from([*first, *statements, "return np.concatenate([a, b, c])"]))


@pytest.mark.parametrize("function", list(STYLED)[:-3], ids=lambda f: getattr(f, "__name__", "object"))
def test_a_function_in_each_style(function):
    assert_traces_to_itself(function, np.random.default_rng(0).uniform(-2, 6, (5, STYLED[function])))


@pytest.mark.parametrize("name", ["shekel 5", "shubert", "beale", "step 10", "rosenbrock 10"])
def test_a_standard_function(name):
    function, bounds, _ = FUNCTIONS[name]
    assert_traces_to_itself(
        function, np.random.default_rng(0).uniform(*np.transpose(bounds), (5, len(bounds)))
    )


def test_the_gradient_is_exact():
    slope = jax.grad(gsa.from_numpy(lambda x: np.sum(np.sin(x) * WEIGHTS)))(POINTS[0])
    np.testing.assert_allclose(slope, np.cos(POINTS[0]) * WEIGHTS, rtol=1e-14)


def test_on_known_arrays_it_is_the_function_itself():
    assert gsa.from_numpy(lambda x: float(x[0]) if x[0] > 0 else "negative")(np.array([-1.0])) == "negative"
