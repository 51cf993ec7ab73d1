"""What a program would meet on a GPU or TPU, seen from its text and by running their plan on the CPU."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import gsa_jax as gsa
from gsa_jax import _branches, _hardware, _settings
from gsa_jax._api.solve import set_up
from gsa_jax._core.options import Options
from gsa_jax._problem.source import Objective
from gsa_jax._run.sizing import needed_memory

TABLE = np.random.default_rng(0).standard_normal((1009, 1013), np.float32)
BOUNDS = [(0, 1)] * 4


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(_hardware, "is_serial_platform", lambda platform: False)


def looked_up(x, table):
    rows, columns = (1000 * x.reshape(2, 2)).astype(int)
    return table[rows, columns].sum() + jnp.sum(x**2)


def branching(x, table):
    def by_row():
        return jnp.sqrt(x[0] - 0.5) * table[(1000 * x[1]).astype(int), :4] @ x

    return jax.lax.cond(x[0] > 0.5, by_row, lambda: jnp.sum(table[7, :4] * jnp.sin(x)))


def largest_array(text):
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "options"),
    [(looked_up, {}), (branching, {}), (looked_up, {"method": gsa.GSA(), "target": -9.0})],
    ids=["default", "users_branch", "gsa"],
)
def test_data_is_copied_for_no_chain_block_or_problem(fun, options, accelerator):
    def solve(key, table):
        return gsa.minimize(fun, BOUNDS, args=(table,), key=key, n_chains=1024, **options).fun

    keys = jax.random.split(jax.random.key(0), 3)
    text = jax.jit(jax.vmap(solve, in_axes=(0, None))).lower(keys, TABLE).as_text()
    assert largest_array(text) == TABLE.size


def test_a_batch_of_fits_shares_its_matrix(accelerator):
    def fit(y, table):
        return gsa.least_squares(lambda p: (table @ jnp.resize(p, 1013))[:8] - y, BOUNDS).x

    text = jax.jit(jax.vmap(fit, in_axes=(0, None))).lower(np.ones((3, 8), np.float32), TABLE).as_text()
    assert largest_array(text) == TABLE.size


def test_a_branch_that_reads_data_keeps_its_values_and_slopes():
    function = set_up(Objective(branching, (TABLE,)), BOUNDS, Options()).task.functions[0]
    points = np.random.default_rng(1).random((16, 4), np.float32)
    values, slopes = jax.vmap(jax.value_and_grad(function))(points)
    as_written = jax.jit(jax.value_and_grad(branching))
    expected = [as_written(point, TABLE) for point in points]
    np.testing.assert_allclose(values, [value for value, _ in expected], atol=1e-5)
    np.testing.assert_allclose(slopes, [slope for _, slope in expected], atol=1e-5)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_a_branch_gives_each_member_of_nested_batches_its_own_result(axes):
    def doubled_if(is_wanted, value):
        return _branches.branch(is_wanted, lambda: 2 * value, value)

    outer, inner = axes
    wanted = np.array([[True, False, False], [False, False, False]])
    wanted = wanted[slice(None) if outer == 0 else 0, slice(None) if inner == 0 else 0]
    values = np.arange(1.0, 7.0).reshape(2, 3)
    found = jax.vmap(jax.vmap(doubled_if, in_axes=(inner, 0)), in_axes=(outer, 0))(wanted, values)
    np.testing.assert_array_equal(
        found, np.where(wanted[:, None] if inner is None else wanted, 2, 1) * values
    )


@pytest.mark.slow
def test_each_search_of_a_batch_goes_as_it_would_alone(accelerator):
    """The flat one converges in its first kernel, while the rugged one goes on to the islands."""
    rotation = ortho_group.rvs(6, random_state=0)  # Without it the sweep would find the minimum.

    def solve(depth):
        def fun(x):
            return jnp.sum(x**2 + depth * (1 - jnp.cos(2 * np.pi * jnp.dot(rotation, x))))

        result = gsa.minimize(fun, [(-5, 5)] * 6, n_chains=64, n_steps=None)
        return result.fun, result.nit, result.nfev

    batch = jax.jit(jax.vmap(solve))
    fun, nit, nfev = batch(jnp.array([0.0, 10.0]))
    np.testing.assert_allclose(fun, 0, atol=1e-3)
    assert nit[0] < nit[1]
    for member, depth in enumerate([0.0, 10.0]):
        _, own_nit, own_nfev = batch(jnp.array([depth, depth]))
        assert (nit[member], nfev[member]) == (own_nit[0], own_nfev[0])


def users_products(precision):
    matrix = TABLE[:37, :4]

    def solve(key):
        walls = gsa.Constraint(lambda x: jnp.dot(matrix, x), upper=5)
        return gsa.minimize(lambda x: jnp.sum((matrix @ x) ** 2), BOUNDS, key=key, constraints=walls).fun

    with jax.default_matmul_precision(precision):
        text = jax.jit(solve).lower(jax.random.key(0)).as_text()
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line and "<37x4xf32>" in line]


def test_the_users_products_are_at_full_precision():
    products = users_products(None)
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_precision_that_the_user_chose_is_kept():
    products = users_products("bfloat16")
    assert products
    assert not any("HIGHEST" in line for line in products)


def test_a_call_in_float64_leaves_a_tpu_for_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with _settings.in_float64():
        assert jax.default_device.value.platform == "cpu"


def test_a_table_is_costed_by_what_is_read_of_it(accelerator):
    def interpolated(x, volume):
        return jax.scipy.ndimage.map_coordinates(volume, list(x.reshape(3, 4)), order=1).sum()

    def count_chains(side):
        volume = np.zeros((side, side, side), np.float32)
        return set_up(Objective(interpolated, (volume,)), [(0, 7)] * 12, Options()).solver.n_chains

    assert count_chains(256) == count_chains(8) > 10_000


def test_the_default_takes_fewer_chains_where_memory_is_short(accelerator, monkeypatch):
    def solver_with(memory, **options):
        monkeypatch.setattr(_hardware, "_memory_of", lambda device: memory)
        job = set_up(Objective(jnp.linalg.norm), [(0, 1)] * 1000, Options(**options))
        assert needed_memory(job.solver, job.hardware) < memory
        return job.solver

    ample = solver_with(80e9).n_chains
    assert solver_with(1e9).n_chains < ample
    with pytest.raises(ValueError, match=f"n_chains={ample} in 1000 dimensions would need"):
        solver_with(1e9, n_chains=ample)
