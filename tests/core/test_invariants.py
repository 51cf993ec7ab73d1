"""The rules that hold for every combination of options, checked against a log of all evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gsa_jax as gsa

LOG = []
# The size of a step follows the budget. Within each of these ranges it is the same, and so is the program.
BUDGETS = st.integers(8, 99) | st.integers(500, 799)
RULES = st.fixed_dictionaries(
    {"n_steps": st.integers(1, 12)},
    optional={"target": st.floats(-3, 3), "max_evals": BUDGETS, "patience": st.integers(1, 5)},
)


def formula(x, xp):
    return xp.where(x[..., 0] > 40, xp.nan, xp.sum(xp.sin(3 * x) + xp.abs(x - 2) / 8, axis=-1))


def on_host(x):
    LOG.extend(np.array(x).reshape(-1, 3))
    return formula(x, np)


def in_jax(x):
    dtype = x.dtype.name  # A callback that held x itself would be a new one in each call, and compile anew.
    jax.debug.callback(lambda words: LOG.append(np.array(words).view(dtype).ravel()), as_words(x))
    return formula(x, jnp)


def as_words(x):
    # JAX's callback threads would round a float64.
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)


def total(x):
    return x[0] + x[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "fun", "precision", "is_coded", "is_constrained"),
    [
        (gsa.GSA(initial_temp=3.0), in_jax, "float32", True, True),
        (
            gsa.GSA(2.0, 1.0, sampler="exact", move="isotropic"),
            gsa.host_function(on_host),
            "float64",
            False,
            False,
        ),
        # Unoptimized code rounds otherwise beside a history.
        pytest.param(gsa.Population(), in_jax, "float64", False, True, marks=pytest.mark.long_search),
        (gsa.Population(), gsa.host_function(on_host, vectorized=True), "float32", True, False),
        (gsa.Population(relax=True), gsa.host_function(on_host, vectorized=True), "float64", True, True),
    ],
    ids=["gsa", "isotropic on the host", "population", "population on the host", "relax on the host"],
)
@settings(max_examples=10, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    lower=st.lists(st.floats(0.001, 30), min_size=3, max_size=3),
    widths=st.lists(st.sampled_from([0, 1e-3, 1, 50]), min_size=2, max_size=2),
    rules=RULES,
    key=st.integers(0, 2**31 - 1),
)
def test_the_rules_always_hold(method, fun, precision, is_coded, is_constrained, lower, widths, rules, key):
    lower = np.array(lower, precision)
    upper = lower + np.array([widths[0], 3, widths[1]], precision)
    bounds = gsa.Bounds(lower, upper, integer=[False, is_coded, False], log=[False, False, is_coded])
    limit = total(lower + upper) / 2
    constraints = gsa.Constraint(total, lower=limit, tol=0) if is_constrained else None
    options = {"method": method, "n_chains": 4, "key": key, "constraints": constraints, **rules}
    options.setdefault("max_evals", 6000 if getattr(method, "relax", False) else 600)

    with jax.enable_x64(precision == "float64"):
        LOG.clear()
        result = gsa.minimize(fun, bounds, **options)
        points = np.array(LOG)
        again = gsa.minimize(fun, bounds, history=True, callback=lambda _: None, **options)

    assert len(points) == result.nfev <= options["max_evals"]
    assert ((lower <= points) & (points <= upper)).all()
    assert not is_coded or (points[:, 1] % 1 == 0).all()
    assert (np.asarray(result.x).dtype, again.nfev) == (precision, result.nfev)
    np.testing.assert_array_equal(again.chains.x, result.chains.x)
    values = formula(points[total(points.T) >= limit] if is_constrained else points, np)
    if np.isfinite(values).any():
        close = pytest.approx(float(result.fun), abs=1000 * float(np.finfo(precision).eps))
        assert np.nanmin(values) == close
        assert formula(np.asarray(result.x), np) == close
        assert result.success == (float(result.fun) <= rules.get("target", np.inf))
    else:
        assert not result.success
