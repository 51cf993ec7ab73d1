"""Table 1, Fig. 1 and Fig. 2 of Tsallis and Stariolo (1996), from thousands of chains."""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gsa_jax as gsa

PROBLEM = gsa.problems.quartic(4)
CONVERGED = 0.01
STAGE = 500


@functools.partial(jax.jit, static_argnums=3)
def first_passages(
    starts: jax.Array, q_visit: float, q_accept: float, n_steps: int
) -> tuple[jax.Array, jax.Array]:
    """The step at which each chain first converges, and all the energies of the first 500 steps."""
    method = gsa.GSA(q_visit, q_accept, initial_temp=100.0)
    annealer = gsa.Annealer(PROBLEM.fun, starts=starts, method=method, polish=False)

    def step(carry: tuple, t: jax.Array) -> tuple[tuple, jax.Array]:
        state, info = annealer.step(carry[0])
        return (state, jnp.minimum(carry[1], jnp.where(info.energies < CONVERGED, t, jnp.inf))), info.energies

    start = annealer.init(0), jnp.full(len(starts), jnp.inf)
    carry, energies = jax.lax.scan(step, start, jnp.arange(1, STAGE + 1))
    _, (_, passages) = jax.lax.while_loop(
        lambda loop: (loop[0] <= n_steps) & (jnp.isinf(loop[1][1]).mean() > 0.25),
        lambda loop: (loop[0] + 1, step(loop[1], loop[0])[0]),
        (STAGE + 1, carry),
    )
    return passages, energies


def table_1(starts: np.ndarray) -> plt.Figure:
    # Too cold to cross a barrier often, so that chains stay in all sixteen basins.
    result = gsa.minimize(PROBLEM.fun, starts=starts, method=gsa.GSA.fast(0.3), n_steps=1000, polish=False)
    ax = gsa.plot.minima(result)
    ax.set_yticks(
        ax.get_yticks(),
        [f"{''.join('-+'[int(v > 0)] for v in m.x)}  {m.fun:7.3f}" for m in result.minima(16)],
        family="monospace",
    )
    ax.set(title="Table 1: the minima of Eq. 22", ylabel="signs of x, and energy")
    energies, counts = np.unique([round(minimum.fun, 2) for minimum in result.minima()], return_counts=True)
    print(
        "Table 1:",
        ", ".join(f"{count} at {energy:.2f}" for energy, count in zip(energies, counts, strict=True)),
    )
    return ax.figure


def figure_1(starts: np.ndarray, n_steps: int) -> plt.Figure:
    figure, axes = plt.subplots(2, 2, sharex=True, sharey=True, figsize=(8, 5.5), layout="constrained")
    for ax, q_visit in zip(axes.flat, (1.0, 2.0, 2.5, 2.7), strict=True):
        energies, steps = (
            np.asarray(first_passages(starts, q_visit, 1.0, n_steps)[1]),
            np.arange(1, STAGE + 1),
        )
        low, median, high = np.quantile(energies, [0.1, 0.5, 0.9], axis=1)
        ax.plot(steps, energies[:, 0], lw=0.5, color="gray", label="one chain")
        ax.fill_between(steps, low, high, alpha=0.3, lw=0, label="10% to 90%")
        ax.plot(steps, median, label="median")
        ax.set(title=f"$q_V$ = {q_visit}", ylim=(-5, 200))
    axes[1, 1].legend()
    figure.supxlabel("step")
    figure.supylabel("energy")
    figure.suptitle(f"Fig. 1: {len(starts):,} chains, $q_A$ = 1, T(1) = 100")
    return figure


def figure_2(starts: np.ndarray, n_steps: int) -> plt.Figure:
    figure, ax = plt.subplots(layout="constrained")
    q_visits = np.array([1.0, 1.66, 2.0, 2.3, 2.5, 2.62, 2.7, 2.8, 2.9])
    print("Fig. 2, median steps at q_visit =", *q_visits)
    for q_accept in (1.0, -5.0):
        passages = [first_passages(starts, float(q), q_accept, n_steps)[0] for q in q_visits]
        low, median, high = np.quantile(passages, [0.25, 0.5, 0.75], axis=1, method="lower")
        (line,) = ax.plot(q_visits, median, "o-", label=f"$q_A$ = {q_accept:g}")
        ax.fill_between(q_visits, np.minimum(low, n_steps), np.minimum(high, n_steps), alpha=0.2, lw=0)
        ax.plot(
            q_visits[np.isinf(median)], np.full(np.isinf(median).sum(), n_steps), "^", color=line.get_color()
        )
        print(f"  q_accept = {q_accept:g}:", *(f"{value:.0f}" for value in median))
    ax.set(xlabel="$q_V$", ylabel=f"steps until E < {CONVERGED}", yscale="log")
    ax.set_title(f"Fig. 2: median and quartiles (▲ over {n_steps:,} steps)")
    ax.legend(loc="lower left")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the pictures")
    parser.add_argument("--chains", type=int, default=2048)
    parser.add_argument("--steps", type=int, default=30_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    starts = np.random.default_rng(0).uniform(-5, 5, (options.chains, 4))
    table_1(starts).savefig(options.out / "table1.png")
    figure_1(starts, options.steps).savefig(options.out / "fig1.png")
    figure_2(starts, options.steps).savefig(options.out / "fig2.png")


if __name__ == "__main__":
    main()
