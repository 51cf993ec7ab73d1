"""The manual's plots: annealing on a landscape with nine basins, restarts on wells, and a lattice's path."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gsa_jax as gsa

BOUNDS = [(-4, 4)] * 2
SIDE = 16
CRITICAL_TEMPERATURE = 2.269  # Of an infinite square lattice.


def terrain(x: jax.Array) -> jax.Array:
    u = 0.95 * x[0] + 0.3 * x[1]
    v = 0.95 * x[1] - 0.3 * x[0]
    return 8 + 0.3 * ((u - 0.6) ** 2 + (v + 0.3) ** 2) - 3 * (jnp.cos(2.2 * u) + jnp.cos(2.2 * v))


def wells(x: jax.Array) -> jax.Array:
    return jnp.sum((x**2 - 1) ** 2 + jnp.array([0.1, 0.2, 0.4]) * x)


def lattice_path() -> plt.Figure:
    ring = np.roll(np.eye(SIDE), 1, axis=1)
    ferromagnet = gsa.Ising(-np.kron(ring, np.eye(SIDE)) - np.kron(np.eye(SIDE), ring))
    path = gsa.sample(ferromagnet, temperature=1.2, n_chains=4096).path

    figure, axes = plt.subplots(ncols=2, sharex=True, figsize=(9, 3), layout="constrained")
    curves = {"Mean energy": path.mean_energy, "Heat capacity": path.heat_capacity}
    for ax, (name, values) in zip(axes, curves.items(), strict=True):
        ax.plot(path.temperature, values / SIDE**2, ".")
        ax.axvline(CRITICAL_TEMPERATURE, color="grey", linestyle=":", label="Onsager's transition")
        ax.set(xlabel="Temperature", ylabel=f"{name} of a spin", xlim=(1, 5))
    axes[1].legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the picture")
    folder = parser.parse_args().out
    result = gsa.minimize(terrain, BOUNDS, method=gsa.GSA.fast(1.0), n_steps=200, history=True)
    mosaic = [["landscape", name, "minima"] for name in ("value", "value", "temperature", "acceptance")]
    figure, axes = plt.subplot_mosaic(
        mosaic, figsize=(13, 4.8), width_ratios=[1.3, 1, 0.7], layout="constrained"
    )
    gsa.plot.landscape(result, terrain, BOUNDS, axes["landscape"])
    gsa.plot.convergence(result, [axes["value"], axes["temperature"], axes["acceptance"]])
    gsa.plot.minima(result, axes["minima"], limit=9)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "overview.png")

    restarts = gsa.minimize(wells, [(-2, 2)] * 3, n_chains=400, method=gsa.Restarts())
    figure, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
    gsa.plot.waterfall(restarts, ax)
    figure.savefig(folder / "waterfall.png")
    lattice_path().savefig(folder / "path.png")


if __name__ == "__main__":
    main()
