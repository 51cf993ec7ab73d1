import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gsa_jax as gsa
from gsa_jax._api.solve import set_up
from gsa_jax._continuous.descents.curvature import Dense, Limited, Secant
from gsa_jax._continuous.descents.slopes import Slopes
from gsa_jax._core.options import Options
from gsa_jax._core.solver import HELPER, MAIN
from gsa_jax._problem.source import Objective
from gsa_jax._run.engine import ScanEngine

DIM = 6


def directions_after(model, steps, changes, gradient):
    """Those of one descent, whose first call only begins it."""
    yes = np.ones(1, bool)
    origin = Slopes(np.zeros(1), gradient[:, None])
    nothing = np.zeros((DIM, 1))
    newton = jax.jit(type(model).newton)
    model, _ = newton(model, Secant(nothing, nothing, yes, origin, is_free=yes, is_new=yes))
    for step, change in zip(steps, changes, strict=True):
        model, direction = newton(
            model, Secant(step[:, None], change[:, None], yes, origin, yes, is_new=~yes)
        )
    return np.asarray(direction)[:, 0]


@pytest.fixture
def quadratic():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(DIM, DIM))
    steps = rng.normal(size=(7, DIM))
    return steps, steps @ (root @ root.T + np.eye(DIM)), rng.normal(size=DIM)


@pytest.mark.parametrize("n_steps", [2, 7])
def test_limited_memory_gives_the_direction_of_the_bfgs_recursion(quadratic, n_steps, x64):
    steps, changes, gradient = quadratic
    steps, changes = steps[:n_steps], changes[:n_steps]
    inverse = np.eye(DIM) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for step, change in zip(steps[-3:], changes[-3:], strict=True):
        projector = np.eye(DIM) - np.outer(step, change) / (step @ change)
        inverse = projector @ inverse @ projector.T + np.outer(step, step) / (step @ change)

    model = Limited.blank(DIM, count=1, dtype=np.float64, n_pairs=3)
    assert directions_after(model, steps, changes, gradient) == pytest.approx(inverse @ gradient, rel=1e-9)


def test_the_dense_estimate_meets_the_secant_equation(quadratic, x64):
    steps, changes, _ = quadratic
    model = Dense.blank(DIM, count=1, dtype=np.float64)
    assert directions_after(model, steps, changes, gradient=changes[-1]) == pytest.approx(steps[-1], rel=1e-6)


def narrow_well(x):
    return 0.01 * jnp.sum((x + 1) ** 2) - 2 * jnp.exp(-jnp.sum((x - 3.5) ** 2) / 0.02)


def needle(x):
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum((x - np.pi) ** 2))


def staircase(x):
    return jnp.sum(jnp.floor(jnp.abs(x - 1.3)))


@pytest.mark.long_search
@pytest.mark.parametrize(
    ("fun", "bounds", "highest"),
    [
        (narrow_well, [(-5, 5)] * 2, -1.5),
        (needle, [(-100, 100)] * 2, -0.9999),
        (staircase, [(-50, 50)] * 8, 0),
    ],
    ids=["narrow well beside a wide valley", "needle on a plain", "staircase"],
)
def test_the_plain_call_finds_what_most_descents_miss(fun, bounds, highest):
    for key in range(5):
        assert gsa.minimize(fun, bounds, key=key).fun <= highest


def turned_staircase(x):
    """Sweeps along the axes seldom reach its bottom."""
    return staircase(jnp.dot(scipy.stats.ortho_group.rvs(len(x), random_state=0), x))


@pytest.mark.parametrize(
    ("fun", "dim", "searches"),
    [(gsa.problems.rosenbrock().fun, 8, {HELPER}), (turned_staircase, 14, {HELPER, MAIN})],
    ids=["smooth", "stepped"],
)
def test_the_islands_are_compiled_only_if_the_descents_do_not_settle_it(fun, dim, searches, monkeypatch):
    prepared = set()
    prepare = ScanEngine.prepare

    def note(engine, search, *arguments):
        prepared.add(search)
        return prepare(engine, search, *arguments)

    monkeypatch.setattr(ScanEngine, "prepare", note)
    assert gsa.minimize(fun, [(-50, 50)] * dim).status == gsa.Status.CONVERGED
    assert prepared == searches


def test_a_start_on_a_saddle_is_not_taken_for_a_minimum():
    def fun(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] - 0.5) ** 2

    result = gsa.minimize(fun, [(-2, 2)] * 2, x0=[0.0, 1.0])
    assert [abs(found.x[0]) for found in result.minima()] == pytest.approx([1, 1], abs=1e-3)


def test_fresh_starts_are_uniform_and_new_in_every_block_and_step():
    """Where the function is undefined, every descent is followed by a fresh start."""
    annealer = gsa.Annealer(
        lambda x: jnp.nan * x[0], [(0, 1)], method=gsa.Population(relax=True), n_chains=16
    )

    def step(state, _):
        state, _ = annealer.step(state)
        return state, state.blocks.memory["descents"].descent.lowest.position

    _, starts = jax.lax.scan(step, annealer.init(0), length=20)
    assert len(np.unique(starts)) == starts.size == 16 * 20
    assert scipy.stats.kstest(np.ravel(starts), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_trigonometric_slopes_and_curvatures_are_the_closed_forms(name, x64):
    """The solver has a derivative rule of its own for each."""
    angles = np.array([0.3, -1.1])
    slopes, curvatures = {
        "sin": (np.cos(angles), -np.sin(angles)),
        "cos": (-np.sin(angles), -np.cos(angles)),
        "tan": (np.cos(angles) ** -2, 2 * np.tan(angles) * np.cos(angles) ** -2),
    }[name]
    job = set_up(Objective(lambda x: getattr(jnp, name)(x).sum()), [(-2, 2)] * 2, Options())
    (function,) = job.task.functions
    np.testing.assert_allclose(jax.grad(function)(angles), slopes, rtol=1e-13)
    np.testing.assert_allclose(jax.hessian(function)(angles), np.diag(curvatures), rtol=1e-13)
