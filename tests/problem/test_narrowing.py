"""With x64 off, what JAX's 32 bits cannot hold is never lost in silence."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa

BRIEF = {"method": gsa.GSA(initial_temp=1.0), "n_chains": 16, "n_steps": 5, "polish": False}
BOUNDS = [(0, 10)]
COUNTS = np.array([3, 5, 4]) * 10**9


def misfit(p, counts):
    return jnp.sum((1e9 * p - counts) ** 2)


@dataclasses.dataclass
class Survey:
    counts: dict

    def loss(self, p):
        return misfit(p, self.counts["north"][:2])


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda p: misfit(p, COUNTS), ()),
        (lambda p: misfit(p, COUNTS[1]), ()),
        (misfit, (COUNTS,)),
        (misfit, (np.array([2**32, 2**33]),)),
        (functools.partial(misfit, counts=COUNTS), ()),
        (Survey({"north": COUNTS}).loss, ()),
        (jax.jit(lambda p: misfit(p, COUNTS)), ()),
        (lambda p: jax.lax.scan(lambda total, n: (total + misfit(p, n), None), 0.0, COUNTS)[0], ()),
    ],
)
def test_an_integer_that_would_wrap_is_refused(fun, args):
    with pytest.raises(ValueError, match=r"would wrap around.*x64"):
        gsa.minimize(fun, BOUNDS, args=args)


def test_the_same_holds_under_jit_for_a_constraint_and_for_a_state():
    with pytest.raises(ValueError, match="would wrap around"):
        jax.jit(lambda key: gsa.minimize(misfit, BOUNDS, args=(COUNTS,), key=key).x)(0)
    with pytest.raises(ValueError, match=r"constraints\[0\] reads the integer 3000000000"):
        gsa.minimize(jnp.sum, BOUNDS, constraints=gsa.Constraint(misfit, upper=1, args=(COUNTS,)))
    with pytest.raises(ValueError, match="int32 cannot hold"):
        gsa.minimize(jnp.sum, x0=COUNTS, move=lambda key, state: state)


def test_large_integers_that_numpy_converts_first_are_fine():
    result = gsa.minimize(lambda p: jnp.sum((p - COUNTS / 1e9) ** 2), BOUNDS, **BRIEF)
    assert result.x[0] == pytest.approx(4, abs=0.5)


def test_integers_that_are_made_inside_are_found_out_by_the_answer():
    with pytest.warns(RuntimeWarning, match="as a NumPy array.*x64"):
        gsa.minimize(lambda p: misfit(p, np.array([3, 5, 4]) * 10**9), BOUNDS, **BRIEF)


@pytest.mark.parametrize("constant", [4.4e-67, np.array([2.0, 1e-50]), np.full(99, 1e-60), np.array([1e45])])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_float_out_of_range_is_warned_of(constant):
    with pytest.warns(RuntimeWarning, match="float32 cannot hold.*x64"):
        gsa.Annealer(lambda p: jnp.sum(p * constant), BOUNDS)


def test_the_far_tail_of_a_peak_is_not():
    peak = np.exp(-(np.linspace(-20, 20, 99) ** 2))
    assert gsa.minimize(lambda p: jnp.sum((p * peak - peak) ** 2), BOUNDS, **BRIEF).success


@pytest.mark.parametrize("first", [1_700_000_000, 1.7e9])
def test_time_stamps_that_all_round_to_one_are_warned_of(first):
    times = first + np.arange(50)
    with pytest.warns(RuntimeWarning, match="rounds to multiples of 128"):
        gsa.Annealer(lambda x: jnp.sum((times - x[0]) ** 2), [(1.7e9, 1.8e9)])


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: jnp.sum((1.6e-19 * (x - 2e-4)) ** 2),
        lambda x: -jax.lax.fori_loop(0, 20, lambda _, likelihood: likelihood * x[0], 1.0),
        gsa.host_function(lambda x: (1.6e-19 * (float(x[0]) - 2e-4)) ** 2),
    ],
    ids=["small", "loop", "host"],
)
def test_an_objective_that_underflows_is_warned_of(energy):
    with pytest.warns(RuntimeWarning, match="float32 makes much less than that 0.*x64"):
        gsa.minimize(energy, [(0, 1e-3)], **BRIEF)


def test_one_that_is_meant_to_be_zero_is_not():
    assert gsa.minimize(lambda x: jnp.sum(jnp.maximum(x - 20, 0)), BOUNDS, **BRIEF).fun == 0
