"""A researcher changes one rule of `GSA`, and keeps the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import gsa_jax as gsa

slow = pytest.mark.slow
BOX = [(-20, 20)] * 2


def bowl(x, centre=0.0):
    return jnp.sum((x - centre) ** 2) / 2


def gaussian(key, temp, shape):
    return jnp.sqrt(temp) * jax.random.normal(key, shape)


def stepped(annealer, n_steps):
    return jax.lax.scan(lambda state, _: annealer.step(state), annealer.init(0), length=n_steps)


def test_metropolis_by_ones_own_rules_gives_boltzmanns_distribution():
    method = gsa.GSA(q_accept=1.0, schedule=lambda step: 4.0, sampler=gaussian)
    annealer = gsa.Annealer(bowl, BOX, method=method, n_chains=2048)
    state, _ = stepped(annealer, 300)
    positions = annealer.positions(state)
    assert positions.shape == (2048, 2)
    assert scipy.stats.kstest(np.ravel(positions), scipy.stats.norm(scale=2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "problem", [(bowl, BOX), (gsa.Ising(np.triu(np.ones((5, 5)), 1)),)], ids=["box", "spins"]
)
def test_an_optax_schedule_sets_the_temperature_from_step_1(problem):
    method = gsa.GSA(schedule=optax.linear_schedule(10.0, -2.0, 6))
    result = gsa.minimize(*problem, method=method, n_chains=8, n_steps=6, history=True, polish=False)
    np.testing.assert_allclose(result.history.temperature, [8, 6, 4, 2, 0, 0], atol=1e-5)


def test_the_papers_own_cooling_as_a_schedule_changes_nothing_and_new_numbers_compile_nothing(compilations):
    def run(method):
        return gsa.minimize(bowl, BOX, method=method, n_chains=8, n_steps=3, polish=False).chains.x

    counts = []
    for temp in 5.0, 7.0:
        own = run(gsa.GSA(schedule=lambda step, temp=temp: gsa.temperature(step, temp, 2.62)))
        np.testing.assert_allclose(own, run(gsa.GSA(initial_temp=temp)), rtol=1e-3)
        counts.append(len(compilations))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("move", ["sequential", "isotropic"])
def test_the_last_axis_of_the_jumps_is_the_coordinate(move):
    def along_second(key, temp, shape):
        return jax.random.normal(key, shape) * jnp.array([0, 1])

    starts = np.full((8, 2), 5, np.float32)
    options = {"method": gsa.GSA(sampler=along_second, move=move), "starts": starts, "polish": False}
    for fun in bowl, gsa.host_function(lambda x: np.sum(x**2)):
        x = gsa.minimize(fun, BOX, n_steps=200, **options).chains.x
        np.testing.assert_allclose(x, [[5, 0]] * 8, atol=0.5)


def test_a_checkpoint_knows_its_schedule(tmp_path):
    def run(temp, **options):
        method = gsa.GSA(schedule=lambda step: temp / step)
        return gsa.minimize(bowl, BOX, method=method, n_chains=8, n_steps=9, polish=False, **options)

    path = tmp_path / "run.npz"
    run(3.0, checkpoint=path, callback=lambda state: state.step == 4)
    with pytest.raises(ValueError, match="schedule"):
        run(4.0, checkpoint=path)
    np.testing.assert_array_equal(run(3.0, checkpoint=path).chains.x, run(3.0).chains.x)


@slow
@pytest.mark.parametrize(
    "method", [gsa.GSA(schedule=lambda step: 1.0), gsa.Population()], ids=["gsa", "islands"]
)
def test_chains_follow_a_moving_target_and_no_old_value_survives(method):
    annealer = gsa.Annealer(bowl, BOX, args=(0.0,), method=method, n_chains=64)

    def follow(state, centre):
        state, info = annealer.step(state, args=(centre,))
        return state, (info, annealer.positions(state))

    centres = jnp.repeat(jnp.array([0.0, 9.0]), 200)
    state, (info, positions) = jax.lax.scan(follow, annealer.init(0), centres)
    truth = np.sum((positions - centres[:, None, None]) ** 2, axis=-1) / 2
    is_scored = np.isfinite(info.energies)  # An island that begins a new round has no values for a step.
    np.testing.assert_allclose(info.energies[is_scored], truth[is_scored], rtol=1e-4, atol=1e-6)
    assert info.best[200] > 100 * info.best[199]
    assert info.best[-1] < 1e-2
    np.testing.assert_allclose(annealer.result(state, args=(9.0,)).x, 9, atol=1e-3)

    state, info = annealer.step(state)  # Its own args again.
    is_scored = np.isfinite(info.energies)
    truth = jax.vmap(bowl)(annealer.positions(state))
    np.testing.assert_allclose(info.energies[is_scored], truth[is_scored], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"schedule": 1.0}, "schedule must be callable"),
        ({"schedule": lambda: 1.0}, r"schedule\(step\)"),
        ({"schedule": lambda step: jnp.ones(2)}, "schedule must return a scalar"),
        ({"schedule": lambda step: None}, "schedule must return a real number"),
        ({"schedule": lambda step: 1.0 if step < 5 else 0.1}, "cannot trace schedule"),
        ({"sampler": lambda key, shape: 0}, r"sampler\(key, temp, shape\)"),
        ({"sampler": lambda key, temp, shape: gaussian(key, temp, shape).T}, r"\(8, 2\).*returned \(2, 8\)"),
        (
            {"sampler": lambda key, temp, shape: np.random.default_rng().normal(size=shape)},
            "does not use its key",
        ),
    ],
)
def test_wrong_forms_are_named(settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gsa.minimize(bowl, BOX, method=gsa.GSA(**settings), n_chains=8)
