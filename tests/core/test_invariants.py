"""The rules that hold for every combination of options, checked against a log of all evaluations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import gsa_jax as gsa

LOG = []
RULES = st.fixed_dictionaries(
    {"n_steps": st.integers(1, 12)},
    optional={"target": st.floats(-3, 3), "max_evals": st.integers(8, 3000), "patience": st.integers(1, 5)},
)


def formula(x, xp):
    return xp.where(x[..., 0] > 40, xp.nan, xp.sum(xp.sin(3 * x) + xp.abs(x - 2) / 8, axis=-1))


def on_host(x):
    LOG.extend(np.array(x).reshape(-1, 3))
    return formula(x, np)


def in_jax(x):
    jax.debug.callback(lambda words: LOG.append(np.array(words).view(x.dtype).ravel()), as_words(x))
    return formula(x, jnp)


def as_words(x):
    # JAX's callback threads would round a float64.
    return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32)


def total(x):
    return x[0] + x[2]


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


RNG = np.random.default_rng(0)
TABLE, TIMES = RNG.integers(1, 50, (9, 9)), np.linspace(0, 3, 9, dtype=np.float32)


def assignment(order):
    return jnp.asarray(TABLE)[np.arange(9), order].sum()


def swap(key, order):
    pair = jax.random.randint(key, (2,), 0, 9)
    return order.at[pair].set(order[pair[::-1]])


def misfits(p):
    return p[0] * jnp.sin(p[1] * TIMES) - TABLE[0] / 50


def is_order(x):
    return sorted(x) == list(range(9))


SPARSE = gsa.QUBO(scipy.sparse.kron(scipy.sparse.eye_array(10), TABLE - 25))
# For each kind: its call, the value at a point, and which points exist.
KINDS = {
    "dense spins": (
        partial(gsa.minimize, gsa.Ising(TABLE - 25)),
        lambda s: s @ (TABLE - 25) @ s,
        lambda s: set(s) <= {-1, 1},
    ),
    "sparse spins": (
        partial(gsa.minimize, SPARSE),
        lambda x: sum(part @ (TABLE - 25) @ part for part in x.reshape(10, 9)),
        lambda x: set(x) <= {0, 1},
    ),
    "tour": (partial(gsa.minimize, gsa.Tour(TABLE)), lambda x: TABLE[x, np.roll(x, -1)].sum(), is_order),
    "permutation": (partial(gsa.minimize, assignment, gsa.Permutation(9)), assignment, is_order),
    "move": (partial(gsa.minimize, assignment, x0=np.arange(9), move=swap), assignment, is_order),
    "fit": (
        partial(gsa.least_squares, misfits, gsa.Bounds([0, 0], [1, 7], periodic=[False, True])),
        lambda p: np.sum(misfits(p) ** 2),
        lambda p: 0 <= p[0] <= 1 and 0 <= p[1] <= 7,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    rules=st.fixed_dictionaries(
        {"n_steps": st.integers(1, 40)},
        optional={"max_evals": st.integers(10**6, 2 * 10**6), "patience": st.integers(1, 9)},
    ),
    pause=st.integers(1, 20),
    key=st.integers(0, 2**63),
)
def test_every_kind_of_run_is_true_to_its_point_and_resumes_unchanged(
    kind, rules, pause, key, tmp_path_factory
):
    solve, value_at, exists = KINDS[kind]
    options, path = {"key": key, "n_chains": 8, **rules}, tmp_path_factory.mktemp("run") / "run.npz"
    unbroken, stopped = (
        solve(**options),
        solve(checkpoint=path, callback=lambda state: state.step >= pause, **options),
    )
    resumed = solve(checkpoint=path, **options)
    for result in unbroken, stopped:
        assert (
            result.fun
            == result.chains.fun.min()
            == pytest.approx(float(value_at(np.asarray(result.x))), rel=1e-5)
        )
        assert all(map(exists, np.asarray(result.chains.x).tolist()))
        assert result.nfev <= rules.get("max_evals", np.inf)
    np.testing.assert_array_equal(resumed.chains.x, unbroken.chains.x)
    assert (resumed.nit, resumed.nfev, resumed.status) == (unbroken.nit, unbroken.nfev, unbroken.status)
