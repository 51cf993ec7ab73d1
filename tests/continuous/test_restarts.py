"""Row i of `chains` is the outcome of start i, whatever else runs beside it."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gsa_jax as gsa
from benchmarks import models
from gsa_jax import _hardware

slow = pytest.mark.slow
OWN = gsa.Restarts()
SGD = gsa.Restarts(optax.sgd(0.02))
LOW, RIDGE, HIGH = np.sort(np.roots([4, 0, -4, 0.1]))  # Where the slope of one well is 0.
# Away from the ridge, from where the first step might cross it.
STARTS = np.random.default_rng(0).choice([-1, 1], (201, 2)) * np.random.default_rng(1).uniform(
    0.7, 1.3, (201, 2)
)
STARTS = STARTS.astype(np.float32)
BOTTOMS = np.where(STARTS < RIDGE, LOW, HIGH)


def wells(x):
    return ((x**2 - 1) ** 2 + 0.1 * x).sum()


def jax_wells(x):
    return wells(jnp.asarray(x))


def run(fun=jax_wells, bounds=None, **options):
    return gsa.minimize(fun, bounds, **{"starts": STARTS, "method": OWN} | options)


@pytest.mark.parametrize("method", [OWN, SGD], ids=["own", "sgd"])
def test_each_start_ends_at_the_bottom_of_its_own_basin_and_minima_counts_them(method):
    result = run(method=method)
    np.testing.assert_allclose(result.chains.x, BOTTOMS, atol=1e-3)
    np.testing.assert_allclose(result.chains.fun, [wells(x) for x in BOTTOMS], atol=1e-5)
    assert result.chains.converged.all()
    bottoms, counts = np.unique(BOTTOMS, axis=0, return_counts=True)
    found = {tuple(np.sign(minimum.x)): minimum.count for minimum in result.minima() if minimum.polished}
    assert found == dict(zip(map(tuple, np.sign(bottoms)), counts, strict=True))
    assert result.message == f"Of 201 starts, 201 ended at a minimum and {counts[0]} reached the best value."
    assert (result.success, result.status) == (True, gsa.Status.N_STEPS)


def test_a_step_is_one_update_of_each_start():
    result = run(method=SGD, n_steps=3)
    x = STARTS
    for _ in range(3):
        x = x - 0.02 * (4 * x * (x**2 - 1) + 0.1)
    np.testing.assert_allclose(result.chains.x, x, rtol=1e-5)
    assert (result.nit, result.nfev, result.njev) == (3, 4 * 201, 4 * 201)
    assert not result.chains.converged.any()
    assert "had not converged" in result.message


def test_the_history_follows_all_starts_by_their_updates():
    history = run(method=SGD, n_steps=5, history=True).history
    x = STARTS
    values = []
    for _ in range(5):
        x = x - 0.02 * (4 * x * (x**2 - 1) + 0.1)
        values.append([wells(row) for row in x])
    np.testing.assert_allclose(history.mean, np.mean(values, axis=1), atol=1e-5)
    np.testing.assert_allclose(history.best, np.min(values, axis=1), atol=1e-5)


@pytest.mark.parametrize("method", [OWN, SGD], ids=["own", "sgd"])
def test_a_start_that_is_undefined_or_runs_away_harms_no_other(method):
    def cubic(x):
        return jnp.sum(jnp.where(x > 5, jnp.nan, x**3 - 3 * x))

    starts = np.tile(np.float32([[6], [-3], [0.5], [2]]), (40, 1))
    result = gsa.minimize(cubic, starts=starts, method=method)
    assert result.chains.converged.tolist() == [False, False, True, True] * 40
    assert (result.chains.fun[::4] == np.inf).all()
    assert (result.chains.fun[1::4] < -1e6).all()
    np.testing.assert_allclose(result.chains.x[result.chains.converged], 1, atol=1e-3)
    assert "undefined (NaN or inf) at 25% of the 160" in result.message


@pytest.mark.parametrize(
    ("fun", "start", "optimizer"),
    [
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-9, 9], optax.adam(0.1)),
        (lambda x: jnp.sum((jnp.exp(x) - 2) ** 2), [14, 14], optax.adam(0.1)),
        (lambda x: jnp.sum(x**2), [1, 1], optax.sgd(1.01)),
        (lambda x: jnp.sum(x**2), [1, 1], optax.sgd(0.0)),
        (lambda x: jnp.sum(jnp.floor(x)), [1.5, 1.5], optax.adam(0.1)),
    ],
    ids=["valley", "steep", "diverging", "frozen", "plateau"],
)
def test_an_optax_descent_that_is_stuck_is_not_converged(fun, start, optimizer):
    result = gsa.minimize(fun, starts=np.float32([start]), method=gsa.Restarts(optimizer), n_steps=300)
    assert result.fun > 0.1
    assert not result.chains.converged[0]


@slow
@pytest.mark.parametrize(
    "optimizer", [optax.sgd(1e-6), optax.adam(1e-2), optax.lbfgs()], ids=["sgd", "adam", "lbfgs"]
)
def test_an_optax_descent_on_the_floor_of_a_narrow_valley_is_not_converged(optimizer):
    times = np.linspace(0, 1000, 50, dtype=np.float32)
    data = times / 500 + 1 + np.random.default_rng(0).normal(size=50).astype(np.float32) / 10
    _, (squares,), *_ = np.polyfit(times, data, 1, full=True)
    result = run(lambda p: jnp.sum((p[0] * times + p[1] - data) ** 2) / 50, method=gsa.Restarts(optimizer))
    assert np.all(result.chains.fun[result.chains.converged] < 1.001 * squares / 50)


@slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.03), optax.lbfgs()], ids=["own", "adam", "lbfgs"])
def test_descents_stop_at_bounds_and_walls(optimizer):
    def bowl(x):
        return jnp.sum((x - jnp.array([2.0, 0.5])) ** 2)

    options = {"method": gsa.Restarts(optimizer), "n_chains": 8, "n_steps": 3000}
    boxed = gsa.minimize(bowl, [(-1, 1)] * 2, **options)
    np.testing.assert_allclose(boxed.chains.x, [[1, 0.5]] * 8, atol=2e-3)
    assert boxed.chains.converged.all()
    walled = gsa.minimize(bowl, [(-3, 3)] * 2, constraints=gsa.Constraint(jnp.sum, upper=0.5), **options)
    assert (walled.chains.violation == 0).all()
    np.testing.assert_allclose(walled.x, [1, -0.5], atol=1e-2)


def test_it_is_the_same_under_jit_vmap_and_an_accelerators_plan(monkeypatch):
    batch = jax.jit(jax.vmap(lambda starts: run(starts=starts)))(np.stack([STARTS, -STARTS]))
    np.testing.assert_allclose(batch.chains.x[0], BOTTOMS, atol=1e-3)
    np.testing.assert_allclose(batch.chains.x[1], np.where(BOTTOMS < 0, HIGH, LOW), atol=1e-3)
    assert batch.chains.converged.all()
    monkeypatch.setattr(_hardware, "is_serial_platform", lambda _: False)
    np.testing.assert_allclose(run().chains.x, BOTTOMS, atol=1e-3)


@slow
@pytest.mark.parametrize("method", [OWN, SGD], ids=["own", "sgd"])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_host_function_is_called_once_for_each_count(method, workers, x64):
    calls = []

    def counted(x):
        calls.append(x)
        return wells(x)

    result = run(gsa.host_function(counted, workers=workers), starts=STARTS[:7].astype(float), method=method)
    np.testing.assert_allclose(result.chains.x, BOTTOMS[:7], atol=1e-5)
    assert result.chains.converged.all()
    assert result.nfev == len(calls)


def test_ask_and_tell():
    search = gsa.AskTell(starts=STARTS[:5], method=OWN)
    while not search.done:
        search.tell([wells(x) for x in search.ask()])
    np.testing.assert_allclose(search.result().chains.x, BOTTOMS[:5], atol=2e-3)


def test_a_limit_leaves_the_last_starts_marked_as_not_begun():
    result = run(max_evals=1920)
    is_begun = result.chains.fun < np.inf
    assert (result.status, result.nfev <= 1920) == (gsa.Status.MAX_EVALS, True)
    assert f"{np.sum(~is_begun)} starts were never evaluated" in result.message
    np.testing.assert_array_equal(result.chains.x[~is_begun], STARTS[~is_begun])
    converged = np.asarray(result.chains.converged)
    assert 0 < converged.sum() < is_begun.sum()
    np.testing.assert_allclose(result.chains.x[converged], BOTTOMS[converged], atol=1e-3)


def test_a_target_ends_the_run_and_patience_each_start():
    assert run(target=0.0).status == gsa.Status.TARGET
    frozen = run(method=SGD, starts=np.full_like(STARTS, 6), patience=4)  # Its steps overshoot ever more.
    assert (frozen.nit, frozen.nfev) == (4, 5 * 201)


def test_a_checkpoint_resumes_to_the_same_rows_on_other_cores_and_a_result_is_saved_whole(
    tmp_path, monkeypatch
):
    options = {"checkpoint": tmp_path / "run.npz"}
    assert run(callback=lambda state: state.step == 3, **options).status == gsa.Status.CALLBACK
    whole = run()
    monkeypatch.setattr(_hardware, "available_cores", lambda: 5)
    resumed = run(**options)
    np.testing.assert_array_equal(resumed.chains.x, whole.chains.x)
    assert resumed.nfev == whole.nfev
    with pytest.raises(ValueError, match="other method"):
        run(method=SGD, **options)

    resumed.save(tmp_path / "result.npz")
    loaded = gsa.Result.load(tmp_path / "result.npz")
    np.testing.assert_array_equal(loaded.chains.converged, whole.chains.converged)
    assert (loaded.message, len(loaded.minima())) == (whole.message, 4)


def test_fits_end_where_scipys_do_from_the_same_starts():
    times = np.linspace(0, 3, 30)
    data = 2 * np.sin(4 * times) + np.random.default_rng(0).normal(size=30) / 10
    starts = np.array([[1.5, 3.8], [1.0, 6.6], [2.5, 4.2]])

    def wave(times, height, frequency):
        return height * np.sin(frequency * times)

    popt, pcov, info, *_ = gsa.curve_fit(wave, times, data, starts=starts, method=OWN, full_output=True)
    theirs = [scipy.optimize.curve_fit(wave, times, data, start, xtol=1e-14, ftol=1e-14) for start in starts]
    np.testing.assert_allclose(info["result"].chains.x, [point for point, _ in theirs], rtol=1e-5)
    np.testing.assert_allclose(popt, theirs[0][0], rtol=1e-6)
    np.testing.assert_allclose(pcov, theirs[0][1], rtol=1e-3)


INPUTS = np.linspace(-1, 1, 16, dtype=np.float32)[:, None]


def equinox_model():
    def loss(model):
        return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS**2) ** 2)

    return lambda key: eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=key), loss


def flax_model():
    model = flax.linen.Sequential([flax.linen.Dense(4), jnp.tanh, flax.linen.Dense(1)])
    return lambda key: model.init(key, INPUTS), lambda x: jnp.mean((model.apply(x, INPUTS) - INPUTS**2) ** 2)


@slow
@pytest.mark.parametrize("build", [equinox_model, flax_model])
def test_a_model_is_trained_as_by_a_plain_loop_with_an_optimizer_that_reads_its_leaves(build):
    init, loss = build()
    optimizer = optax.adamw(
        3e-3, weight_decay=1.0, mask=lambda x: jax.tree.map(lambda leaf: leaf.ndim > 1, x)
    )
    key = jax.random.key(7)
    result = gsa.minimize(loss, starts=init, key=key, n_chains=70, method=gsa.Restarts(optimizer), n_steps=20)

    @eqx.filter_jit
    def update(model, state):
        value, slopes = eqx.filter_value_and_grad(loss)(model)
        change, state = optimizer.update(slopes, state, eqx.filter(model, eqx.is_array))
        return eqx.apply_updates(model, change), state, value

    for index in 0, 69:
        model = init(jax.random.fold_in(key, index))
        state = optimizer.init(eqx.filter(model, eqx.is_array))
        values = []
        for _ in range(21):
            model, state, value = update(model, state)
            values.append(float(value))
        assert float(result.chains.fun[index]) == pytest.approx(min(values), rel=1e-4)
    assert float(loss(result.x)) == pytest.approx(float(result.fun), rel=1e-5)


@pytest.mark.long_search
def test_most_fits_of_a_network_reach_the_noise_and_do_not_strand_in_saturation(x64):
    model = models.network()
    starts = np.random.default_rng(0).uniform(model.lower, model.upper, (64, len(model.lower)))
    result = gsa.least_squares(model.residuals, starts=starts, method=OWN)
    noise = 150 * 0.02**2
    assert np.mean(result.chains.fun < noise) > 0.4


def test_the_waterfall_shows_the_sorted_values():
    result = run()
    _, converged = gsa.plot.waterfall(result).lines
    np.testing.assert_array_equal(converged.get_ydata(), np.sort(result.chains.fun))


def test_the_default_points_to_restarts_for_thousands_of_parameters():
    with pytest.raises(UserWarning, match=r"2,000 parameters.*Restarts"):  # Warnings are errors here.
        gsa.minimize(jax_wells, x0=np.zeros(2000, np.float32))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gsa.Restarts(optax.adam), "such as optax.adam"),
        (lambda: run(polish=optax.adam(0.1)), r"Restarts\(optimizer\)"),
        (lambda: gsa.minimize(gsa.Ising(np.ones((3, 3))), method=OWN), "Restarts cannot be used"),
        (lambda: gsa.Annealer(jax_wells, [(0, 1)], method=OWN), "Call minimize"),
    ],
)
def test_what_it_cannot_do_is_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_model_that_is_solved_by_newtons_method():
    matrix = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)
    wanted = np.array([0.7, -0.4], np.float32)

    def improved(root, x):
        return root - jnp.linalg.solve(matrix + jnp.diag(3 * root**2), matrix @ root + root**3 - x)

    def misfit(x):
        fixed = jax.lax.stop_gradient(x)

        def is_far(root):
            return abs(improved(root, fixed) - root).max() > 1e-4

        root = jax.lax.while_loop(is_far, lambda root: improved(root, fixed), jnp.zeros(2))
        return jnp.sum((improved(root, x) - wanted) ** 2)

    result = gsa.minimize(misfit, [(-3, 3)] * 2, n_chains=7, method=OWN)
    assert result.njev > 0
    np.testing.assert_allclose(result.chains.x, np.tile(matrix @ wanted + wanted**3, (7, 1)), atol=1e-3)
