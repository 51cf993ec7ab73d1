"""With `noisy=True` the answer minimizes the mean, and its value and error are honest."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import gsa_jax as gsa
from gsa_jax._continuous.noise.ranks import Groups, rank_correlation

slow = pytest.mark.slow
BOX = [(-4, 4)] * 3
CENTRE = np.float32([1.0, -2.0, 0.5])
KEYS = jax.vmap(jax.random.key)(np.arange(200))


def truth(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


def jittered(x, key):
    """Its mean is the truth, and its noise differs from point to point."""
    return truth(x) + jnp.sum(jax.random.normal(key, (3,)) * jnp.cos(9 * x))


def run(fun=jittered, bounds=BOX, **options):
    return gsa.minimize(fun, bounds, noisy=True, **{"max_evals": 4000} | options)


def simulator(seed, calls):
    rng = np.random.default_rng(seed)

    def simulate(x):
        calls.append((x.copy(), truth(x) + rng.normal()))
        return calls[-1][1]

    return simulate


def test_the_answer_is_near_the_lowest_mean_and_is_not_a_lucky_draw():
    result = run()
    assert truth(result.x) < 0.5
    assert abs(result.fun - truth(result.x)) < 5 * result.fun_stderr < 0.7
    assert (result.success, result.status) == (True, gsa.Status.MAX_EVALS)
    assert 3900 < result.nfev <= 4000
    assert "fresh evaluations" in result.message
    assert "undefined" not in result.message
    assert result.fun == run().fun != run(key=1).fun


@slow
@pytest.mark.parametrize("method", [None, gsa.GSA(initial_temp=1.0)], ids=["default", "GSA"])
def test_the_errors_of_many_runs_are_distributed_as_stated(method):
    results = jax.jit(jax.vmap(lambda key: run(key=key, method=method)))(KEYS)
    errors = (results.fun - truth(results.x)) / results.fun_stderr
    assert np.mean(abs(errors) < 2) > 0.9
    assert scipy.stats.kstest(errors, "norm").pvalue > 1e-4
    assert np.median(truth(results.x)) < (0.1 if method is None else 1)


def test_on_the_host_the_value_is_the_mean_of_the_last_calls_which_are_all_at_x():
    calls = []
    result = run(gsa.host_function(simulator(0, calls)), max_evals=1500)
    n_values = int(result.message.split("the mean of ")[1].split()[0])
    points, values = zip(*calls[-n_values:], strict=True)
    assert (np.array(points) == np.asarray(result.x)).all()
    assert float(result.fun) == pytest.approx(np.mean(values), abs=1e-5)
    assert float(result.fun_stderr) == pytest.approx(scipy.stats.sem(values), rel=1e-3)
    assert len(calls) == result.nfev <= 1500
    assert truth(result.x) < 0.6


def test_ask_and_tell_gives_the_same_run_and_can_be_pickled_throughout():
    expected = run(gsa.host_function(simulator(0, [])), max_evals=300)
    simulate = simulator(0, [])
    search = gsa.AskTell(BOX, noisy=True, max_evals=300)
    while not search.done:
        search.tell([simulate(x) for x in search.ask()])
        search = pickle.loads(pickle.dumps(search))
    result = search.result()
    assert (result.fun, result.fun_stderr, result.nfev) == (expected.fun, expected.fun_stderr, expected.nfev)


@pytest.mark.parametrize("period", [5, 1.5])
def test_evaluations_that_fail_are_counted_and_too_many_are_no_success(period):
    calls = []

    def flaky(x):
        calls.append(x)
        return np.nan if len(calls) % period < 1 else truth(x)

    result = run(gsa.host_function(flaky), max_evals=1500)
    assert result.success == (period == 5)
    assert "undefined" in result.message
    assert float(result.fun) == pytest.approx(float(truth(result.x)) if period == 5 else np.inf, abs=1e-5)


def test_a_run_that_was_cut_before_its_answer_was_measured_says_so():
    search = gsa.AskTell(BOX, noisy=True, max_evals=300)
    search.tell(truth(search.ask()))
    result = search.result()
    assert result.fun_stderr == np.inf
    assert "not measured" in result.message


@slow
@pytest.mark.parametrize("method", [None, gsa.GSA(initial_temp=1.0)], ids=["default", "GSA"])
def test_one_lucky_value_holds_neither_a_chain_nor_the_record(method):
    calls = []

    def lucky_once(x):
        calls.append(x)
        return truth(x) - 1e6 * (len(calls) == 20)

    result = run(gsa.host_function(lucky_once), method=method, max_evals=3000, history=True)
    assert truth(result.x) < 0.1
    assert float(result.fun) == pytest.approx(float(truth(result.x)), abs=1e-6)
    assert result.chains.fun.min() > -1e-3
    assert result.history.best[result.nit - 1] > -1e-3


def test_noise_that_points_share_does_not_slow_the_search():
    result = run(lambda x, key, size: truth(x) + size * jax.random.normal(key), args=(10.0,))
    assert truth(result.x) < 1e-3


def test_restarts_train_on_fresh_minibatches_and_each_stays_in_its_basin():
    def loss(x, key):
        return jnp.sum((x**2 - 1) ** 2 + x * (0.3 + jax.random.normal(key, x.shape)))

    low, _, high = np.sort(np.roots([4, 0, -4, 0.3]))
    starts = np.float32([[-1.4], [1.4], [1.2], [-0.7]])
    method = gsa.Restarts(optax.sgd(optax.cosine_decay_schedule(0.02, 2000)))
    result = run(loss, None, starts=starts, method=method, n_steps=2000, max_evals=None)
    np.testing.assert_allclose(result.chains.x[:, 0], [low, high, high, low], atol=0.08)
    assert len(set(result.chains.x[:, 0].tolist())) == 4
    assert abs(result.fun - ((result.x[0] ** 2 - 1) ** 2 + 0.3 * result.x[0])) < 5 * result.fun_stderr
    assert result.x[0] < 0


@slow
def test_constraints_and_whole_numbers_and_undefined_places_are_respected():
    def partly_defined(x, key):
        return jnp.where(x[2] < -1, jnp.nan, jittered(x, key))

    bounds = gsa.Bounds([-4.0] * 3, [4.0] * 3, integer=[False, True, False])
    result = run(partly_defined, bounds, constraints=gsa.Constraint(lambda x: x[0], upper=0), max_evals=20000)
    assert result.success
    assert result.x[0] <= 1e-4
    assert result.x[1] == -2
    assert truth(result.x) < 1.5


@pytest.mark.parametrize("size", [0.0, 1e-3, 1e3])
def test_without_bounds_the_search_finds_its_scale_from_any_x0(size):
    def simulate(tree):
        return truth(tree["x"]) + rng.normal()

    rng = np.random.default_rng(0)
    result = run(gsa.host_function(simulate), None, x0={"x": np.full(3, size, np.float32)})
    assert truth(result.x["x"]) < 0.5


def test_a_saved_result_keeps_its_error(tmp_path):
    result = run()
    result.save(tmp_path / "result.npz")
    loaded = gsa.Result.load(tmp_path / "result.npz")
    assert (loaded.fun_stderr, loaded.message) == (result.fun_stderr, result.message)


def test_a_resumed_run_ends_as_a_whole_one_does(tmp_path):
    run(checkpoint=tmp_path / "run.npz", callback=lambda state: state.step >= 50)
    resumed = run(checkpoint=tmp_path / "run.npz")
    whole = run()
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gsa.minimize(jittered, BOX), "pass noisy=True"),
        (lambda: gsa.minimize(lambda x, rng, data: 0.0, BOX, args=(1,)), "pass noisy=True"),
        (lambda: run(truth), r"fun\(x, key, \*args\)"),
        (lambda: run(lambda x, key: jnp.sum(x + np.random.default_rng().normal())), "not use its key"),
        (lambda: run(jax.jit(lambda x, key: jittered(x, jax.random.key(0)))), "not use its key"),
        (lambda: run(lambda x, data, key: 0.0, args=(1,)), "the key comes second"),
        (lambda: run(gsa.host_function(lambda x, key: 0.0)), "host_function gets no key"),
        (lambda: run(target=0), "target"),
        (lambda: run(patience=5), "patience"),
        (lambda: run(polish=optax.adam(0.1)), "no polish"),
        (lambda: run(method=gsa.Restarts()), "optax.adam"),
        (lambda: run(method=gsa.Restarts(optax.lbfgs())), "optax.adam"),
        (lambda: run(method=gsa.Population(relax=True)), "relax"),
        (lambda: run(n_chains=2), "4 chains"),
        (lambda: run(max_evals=5), "max_evals"),
        (lambda: run(gsa.Ising(np.eye(3, k=1)), None), "noisy=True"),
        (
            lambda: gsa.least_squares(lambda x, key: x + jax.random.normal(key), BOX, noisy=True),
            "A fit cannot be noisy",
        ),
        (lambda: gsa.minimize(truth, BOX, noisy="yes"), "True or False"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_values_are_taken_relative_to_their_groups_median():
    groups = Groups(n_trials=14, n_groups=3)
    values = np.float32(np.random.default_rng(0).normal(size=14) + 100 * groups.labels)
    values[[0, 4]] = np.inf
    expected = values.copy()
    for label in range(3):
        is_member = groups.labels == label
        expected[is_member] -= np.quantile(values[is_member & np.isfinite(values)], 0.5, method="lower")
    np.testing.assert_array_equal(jax.jit(groups.relative)(values), expected)


def test_the_correlation_of_ranks_is_spearmans():
    first, noise = np.random.default_rng(0).normal(size=(2, 12))
    expected = scipy.stats.spearmanr(first, first + noise).statistic
    assert float(jax.jit(rank_correlation)(first, first + noise)) == pytest.approx(expected, abs=1e-6)
