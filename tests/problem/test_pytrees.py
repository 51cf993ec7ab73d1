import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import gsa_jax as gsa

INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]
TARGETS = 2 * INPUTS - 0.5
QUICK = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 5}


def misfit(outputs):
    return jnp.mean((outputs - TARGETS) ** 2)


def test_flax_parameters_keep_their_structure_and_equal_bounds_freeze_a_leaf():
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)
    bounds = gsa.Bounds({"params": {"kernel": -3, "bias": 0}}, {"params": {"kernel": 3, "bias": 0}})
    result = gsa.minimize(lambda params: misfit(model.apply(params, INPUTS)), bounds, x0=params, **QUICK)
    assert jax.tree.structure(result.x) == jax.tree.structure(params)
    np.testing.assert_allclose(result.x["params"]["kernel"], [[2]], atol=1e-3)
    assert result.x["params"]["bias"].tolist() == [0]


def test_an_nnx_module_comes_back_as_a_module():
    # NNX imports private names of JAX, so it can lag a new release: Flax 0.12.12 fails on JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    result = gsa.minimize(lambda model: misfit(model(INPUTS)), gsa.Bounds(-3, 3), x0=model, **QUICK)
    np.testing.assert_allclose(result.x(INPUTS), TARGETS, atol=1e-4)


def test_an_equinox_module_keeps_its_functions_through_a_fit_and_a_file(tmp_path):
    model = eqx.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    result = gsa.minimize(
        lambda model: misfit(jax.vmap(model)(INPUTS)), gsa.Bounds(-4, 4), x0=model, n_steps=8
    )
    assert result.x.activation is jnp.tanh
    assert misfit(jax.vmap(result.x)(INPUTS)) < 1e-4
    result.save(tmp_path / "fit.npz")
    assert eqx.tree_equal(gsa.Result.load(tmp_path / "fit.npz", like=model).x, result.x)
    with pytest.raises(ValueError, match="like="):
        gsa.Result.load(tmp_path / "fit.npz")


@pytest.mark.slow
def test_vmap_fits_a_thousand_data_sets_and_one_bad_one_spoils_no_other(capfd):
    data = np.random.default_rng(0).normal(size=(1000, 5)).astype(np.float32)
    data[7] = np.nan

    def fit(values):
        return gsa.minimize(
            lambda x, y: jnp.sum((x - y) ** 2), [(-5, 5)], args=(values,), n_chains=16, n_steps=8
        )

    results = jax.vmap(fit)(data)
    assert np.flatnonzero(~results.success).tolist() == [7]
    assert results.status[7] == gsa.Status.NOT_FINITE
    np.testing.assert_allclose(np.delete(results.x[:, 0] - data.mean(axis=1), 7), 0, atol=2e-3)
    assert capfd.readouterr() == ("", "")


def test_bad_traced_bounds_go_into_the_status():
    results = jax.vmap(lambda high: gsa.minimize(jnp.sum, [(0, high)], polish=False, **QUICK))(
        jnp.array([1.0, -1.0])
    )
    assert results.status.tolist() == [gsa.Status.N_STEPS, gsa.Status.INVALID_INPUT]


@pytest.mark.slow
def test_the_solver_is_clean_under_strict_promotion(dtype):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for method in (gsa.GSA(), gsa.Population(), gsa.Population(relax=True)):
            options = {
                "method": method,
                "constraints": gsa.Constraint(jnp.sum, 1),
                "history": True,
                "n_steps": 3,
            }
            result = jax.eval_shape(lambda options=options: gsa.minimize(jnp.prod, [(0, 1)] * 3, **options))
            assert result.fun.dtype == dtype


def test_a_dict_of_flags_names_only_the_true_ones():
    def fun(p):
        return (p["rate"] - 1.5) ** 2 + (p["count"] - 2.4) ** 2

    lower = {"rate": 1, "count": 1}
    result = gsa.minimize(fun, gsa.Bounds(lower, 9, integer={"count": True}), method=gsa.GSA(), n_chains=32)
    assert {name: round(float(value), 2) for name, value in result.x.items()} == {"rate": 1.5, "count": 2}
    with pytest.raises(ValueError, match="cuont"):
        gsa.minimize(fun, gsa.Bounds(lower, 9, integer={"cuont": True}))
