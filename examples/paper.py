"""Table 1, Fig. 1 and Fig. 2 of Tsallis and Stariolo (1996), from thousands of chains."""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gsa_jax as gsa

PROBLEM = gsa.problems.quartic(4)
CONVERGED = 0.01  # A chain has converged once its energy is below this.
RECORDED_STEPS = 500  # Fig. 1 shows the energies of this many steps.


class Progress(NamedTuple):
    state: object  # The annealer's.
    passages: jax.Array  # The step at which each chain first converged, or infinity.


class Loop(NamedTuple):
    t: jax.Array
    progress: Progress


@functools.partial(jax.jit, static_argnums=3)
def first_passages(
    starts: jax.Array, q_visit: float, q_accept: float, n_steps: int
) -> tuple[jax.Array, jax.Array]:
    """The step at which each chain first converges, and all the energies of the recorded steps."""
    method = gsa.GSA(q_visit, q_accept, initial_temp=100.0)
    annealer = gsa.Annealer(PROBLEM.fun, starts=starts, method=method, polish=False)

    def step(progress: Progress, t: jax.Array) -> tuple[Progress, jax.Array]:
        state, info = annealer.step(progress.state)
        passages = jnp.minimum(progress.passages, jnp.where(info.energies < CONVERGED, t, jnp.inf))
        return Progress(state, passages), info.energies

    def should_continue(loop: Loop) -> jax.Array:
        # Fig. 2 needs only the quartiles, so the slowest quarter of the chains need not converge.
        return (loop.t <= n_steps) & (jnp.isinf(loop.progress.passages).mean() > 0.25)

    def unrecorded_step(loop: Loop) -> Loop:
        progress, _ = step(loop.progress, loop.t)
        return Loop(loop.t + 1, progress)

    start = Progress(annealer.init(0), jnp.full(len(starts), jnp.inf))
    progress, energies = jax.lax.scan(step, start, jnp.arange(1, RECORDED_STEPS + 1))
    end = jax.lax.while_loop(should_continue, unrecorded_step, Loop(RECORDED_STEPS + 1, progress))
    return end.progress.passages, energies


def signs(x: np.ndarray) -> str:
    return "".join("+" if value > 0 else "-" for value in x)


def table_1(starts: np.ndarray) -> plt.Figure:
    # Too cold to cross a barrier often, so that chains stay in all sixteen basins.
    result = gsa.minimize(PROBLEM.fun, starts=starts, method=gsa.GSA.fast(0.3), n_steps=1000)
    ax = gsa.plot.minima(result)
    labels = [f"{signs(minimum.x)}  {minimum.fun:z7.3f}" for minimum in result.minima(16)]
    ax.set_yticks(ax.get_yticks(), labels, family="monospace")
    ax.set(title="Table 1: the minima of Eq. 22", ylabel="signs of x, and energy")
    energies, counts = np.unique([round(minimum.fun, 2) for minimum in result.minima()], return_counts=True)
    levels = (f"{count} at {energy:z.2f}" for energy, count in zip(energies, counts, strict=True))
    print("Table 1:", ", ".join(levels))
    return ax.figure


def figure_1(starts: np.ndarray, n_steps: int) -> plt.Figure:
    figure, axes = plt.subplots(2, 2, sharex=True, sharey=True, figsize=(8, 5.5), layout="constrained")
    for ax, q_visit in zip(axes.flat, (1.0, 2.0, 2.5, 2.7), strict=True):
        energies = np.asarray(first_passages(starts, q_visit, 1.0, n_steps)[1])
        steps = np.arange(1, RECORDED_STEPS + 1)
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
        is_over = np.isinf(median)
        ax.plot(q_visits[is_over], np.full(is_over.sum(), n_steps), "^", color=line.get_color())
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
