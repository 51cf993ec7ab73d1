import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gsa_jax as gsa

BRIEF = {"method": gsa.GSA(), "n_chains": 16, "n_steps": 2}


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("polish", [True, optax.adam(0.05), optax.lbfgs()], ids=["default", "adam", "lbfgs"])
def test_polish_lands_exactly_on_an_active_bound(polish, dtype):
    result = gsa.minimize(bowl, [(0, 1)] * 5, polish=polish, **BRIEF)
    assert (result.x.tolist(), result.fun) == ([1] * 5, 5)
    assert result.njev == result.nfev - 16 * 11 > 0


def test_polish_reaches_rounding_level_in_a_curved_valley(x64):
    problem = gsa.problems.rosenbrock(10)
    np.testing.assert_allclose(gsa.minimize(problem.fun, problem.bounds, **BRIEF).x, 1, rtol=1e-9)


def looped(x):
    return jax.lax.while_loop(lambda carry: carry[0] < 1, lambda carry: (carry[0] + 1, bowl(x)), (0, x[0]))[1]


def called_back(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(
        lambda v: np.sum((np.asarray(v) - 2) ** 2, axis=-1), shape, x, vmap_method="expand_dims"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "can_improve"),
    [
        (looped, True),
        (called_back, True),
        (lambda x: jnp.round(bowl(x)), False),
        (lambda x: bowl(x) + jnp.sqrt(0 * x[0]), False),
    ],
    ids=["while_loop", "callback", "zero gradient", "NaN gradient"],
)
def test_objectives_without_a_usable_gradient_are_never_made_worse(fun, can_improve):
    annealed = gsa.minimize(fun, [(-5, 5)] * 3, polish=False, **BRIEF).fun
    assert gsa.minimize(fun, [(-5, 5)] * 3, **BRIEF).fun <= (1e-4 if can_improve else annealed)


def test_a_diverging_optimizer_does_no_harm():
    annealed = gsa.minimize(bowl, [(-5, 5)] * 3, polish=False, **BRIEF)
    assert gsa.minimize(bowl, [(-5, 5)] * 3, polish=optax.sgd(1e30), **BRIEF).fun <= annealed.fun * (1 + 1e-6)


def test_a_long_line_search_keeps_to_max_evals():
    polish = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(300, decrease_factor=0.999))
    for max_evals in 200, 2000:
        assert (
            gsa.minimize(bowl, [(-5, 5)] * 3, polish=polish, max_evals=max_evals, **BRIEF).nfev <= max_evals
        )


def test_an_optax_polish_follows_the_constraints():
    under = gsa.Constraint(jnp.sum, upper=3)
    result = gsa.minimize(bowl, [(-5, 5)] * 3, polish=optax.adam(0.05), constraints=under, **BRIEF)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
