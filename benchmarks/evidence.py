"""`sample` against exact values, and beside BlackJAX's tempered SMC and nested sampler.

Each contender has a new process. A peer's time to our error is its own times the ratio of the mean squared
errors, as if more particles would cure a bias too.
"""

import argparse
import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import gsa_jax as gsa
from benchmarks.densities import CRITICAL_TEMPERATURE, DENSITIES, Density, lattice_log_z, square_lattice
from benchmarks.timing import FIRST_SEED, in_new_process, timed

SIDE = 32
N_PARTICLES = 4096
N_LIVE = 1024
EFFECTIVE_SHARE = 0.8
LEAPFROG_STEPS = 4
LOG_REMAINDER = -5  # Nested sampling ends when the live points hold no more of Z than this.


class Outcome(NamedTuple):
    """Of one run. Only `sample` gives the last three."""

    seconds: float
    error: float
    stated_error: float = np.nan
    weight_error: float = np.nan
    success: bool = True


def log_prior(density: Density, x: jax.Array) -> jax.Array:
    return jnp.where(jnp.all(jnp.abs(x) <= density.half_width), 0.0, -jnp.inf)


def starts(density: Density, key: jax.Array, count: int) -> jax.Array:
    return density.half_width * jax.random.uniform(key, (count, density.dim), minval=-1)


def random_walk(particles: jax.Array) -> tuple[Callable, Callable, int]:
    """A move shaped by the particles' covariance, its `init`, and how many to make at each temperature."""
    import blackjax

    dim = particles.shape[1]
    root = 2.38 / dim**0.5 * jnp.linalg.cholesky(jnp.cov(particles.T))
    step = blackjax.mcmc.random_walk.normal(root)
    kernel = blackjax.additive_step_random_walk.build_kernel()
    return functools.partial(kernel, random_step=step), blackjax.rmh.init, 5 * dim


def hamiltonian(particles: jax.Array) -> tuple[Callable, Callable, int]:
    """Each move draws its step from a wide range, since walls and narrow modes need short ones."""
    import blackjax

    covariance = jnp.cov(particles.T)

    def move(key: jax.Array, state: Any, log_density: Callable) -> Any:
        size_key, key = jax.random.split(key)
        size = 0.6 * 10 ** -jax.random.exponential(size_key)
        return blackjax.hmc.build_kernel()(key, state, log_density, size, covariance, LEAPFROG_STEPS)

    return move, blackjax.hmc.init, 10


def tempered(moves: Callable, density: Density, key: jax.Array) -> jax.Array:
    import blackjax

    def cool(carried: tuple) -> tuple:
        key, state, log_z = carried
        key, own = jax.random.split(key)
        move, init, n_moves = moves(state.particles)
        sampler = blackjax.adaptive_tempered_smc(
            functools.partial(log_prior, density),
            lambda x: -density.energy(x),
            move,
            init,
            mcmc_parameters={},
            resampling_fn=blackjax.smc.resampling.systematic,
            target_ess=EFFECTIVE_SHARE,
            num_mcmc_steps=n_moves,
        )
        state, info = sampler.step(own, state)
        return key, state, log_z + info.log_likelihood_increment

    key, first = jax.random.split(key)
    state = blackjax.smc.tempered.init(starts(density, first, N_PARTICLES))
    return jax.lax.while_loop(lambda carried: carried[1].tempering_param < 1, cool, (key, state, 0.0))[2]


def nested(density: Density, key: jax.Array) -> jax.Array:
    import blackjax

    sampler = blackjax.nss(
        functools.partial(log_prior, density),
        lambda x: -density.energy(x),
        num_inner_steps=max(5, 2 * density.dim),
        num_delete=N_LIVE // 4,
    )

    def goes_on(carried: tuple) -> jax.Array:
        sums = carried[1].integrator
        return sums.logZ_live - sums.logZ > LOG_REMAINDER

    def shrink(carried: tuple) -> tuple:
        key, own = jax.random.split(carried[0])
        return key, sampler.step(own, carried[1])[0]

    key, first = jax.random.split(key)
    _, state = jax.lax.while_loop(goes_on, shrink, (key, sampler.init(starts(density, first, N_LIVE))))
    return jnp.logaddexp(state.integrator.logZ, state.integrator.logZ_live)


PEERS = {
    "walk": functools.partial(tempered, random_walk),
    "hmc": functools.partial(tempered, hamiltonian),
    "nested": nested,
}


def ours(density: Density, seed: int) -> Outcome:
    seconds, samples = timed(gsa.sample, density.energy, density.bounds, key=seed)
    error = float(samples.log_z) - density.log_z
    weight_error = density.weight_error(samples.x)
    return Outcome(seconds, error, float(samples.log_z_error), weight_error, samples.success)


def measure(contender: str, name: str, seeds: range) -> list[Outcome]:
    density = DENSITIES[name]()
    if contender == "ours":
        return [ours(density, seed) for seed in seeds]
    run = jax.jit(functools.partial(PEERS[contender], density))
    runs = [timed(run, jax.random.key(seed)) for seed in seeds]
    return [Outcome(seconds, float(log_z) - density.log_z) for seconds, log_z in runs]


def in_own_process(contender: str, name: str, n_keys: int) -> Outcome:
    """With an array in each field."""
    rows = in_new_process("benchmarks.evidence", ["--one", contender, name, "--keys", str(n_keys)])
    return Outcome(*np.array(rows, float).T)


def cold_and_warm(runs: Outcome, scale: float = 1) -> np.ndarray:
    warm = np.median(runs.seconds[1:])
    return np.array([runs.seconds[0] - warm + scale * warm, scale * warm])


def compare(name: str, peers: list[str], n_keys: int, n_peer_keys: int) -> np.ndarray:
    """Prints a row for each contender, and returns the best peer's cold and warm times over ours."""
    own = in_own_process("ours", name, n_keys)
    cold, warm = own_times = cold_and_warm(own)
    print(
        f"{name:14} ours   cold {cold:5.1f} warm {warm:6.2f} s, "
        f"median error {np.median(abs(own.error)):.3f}, "
        f"within two errors {np.sum(abs(own.error) <= 2 * own.stated_error)} and success "
        f"{own.success.sum():.0f} of {n_keys}, worst weight {own.weight_error.max():.3f}",
        flush=True,
    )
    ratios = []
    for peer in peers:
        runs = in_own_process(peer, name, n_peer_keys)
        scale = np.mean(runs.error**2) / np.mean(own.error**2)
        ratios.append(cold_and_warm(runs, scale) / own_times)
        cold, warm = cold_and_warm(runs)
        print(
            f"{'':14} {peer:6} cold {cold:5.1f} warm {warm:6.2f} s, median error "
            f"{np.median(abs(runs.error)):.3f}; to our error, {ratios[-1].round(2)} times ours",
            flush=True,
        )
    return np.nanmin(ratios or [[1, 1]], axis=0)


def lattice(seeds: range) -> None:
    model = square_lattice(SIDE)
    exact = lattice_log_z(SIDE, beta=1 / CRITICAL_TEMPERATURE)
    for seed in seeds:
        seconds, samples = timed(gsa.sample, model, temperature=CRITICAL_TEMPERATURE, key=seed)
        per_spin = CRITICAL_TEMPERATURE / SIDE**2
        peak = samples.path.temperature[samples.path.heat_capacity.argmax()]
        print(
            f"lattice {seconds:5.1f} s, error of each spin's free energy "
            f"{per_spin * (exact - float(samples.log_z)):+.1e}, stated {per_spin * samples.log_z_error:.1e}, "
            f"peak at {peak:.3f}, success {samples.success}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="parts of the names of densities, or lattice")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--peer-keys", type=int, default=6)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + options.keys)
    if options.one:
        print(json.dumps(measure(*options.one, seeds)))
        return
    names = [name for name in DENSITIES if any(part in name for part in options.names)]
    ratios = [compare(name, options.peers, options.keys, options.peer_keys) for name in names]
    if ratios and options.peers:
        cold, warm = scipy.stats.gmean(ratios)
        print(f"To our error the best peer takes {cold:.2f} times as long cold, and {warm:.2f} warm")
    if any(part in "lattice" for part in options.names):
        lattice(seeds)


if __name__ == "__main__":
    main()
