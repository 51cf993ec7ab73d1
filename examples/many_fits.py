"""Fit a line to the spectrum in every pixel of an image, in one call under vmap, and draw the maps."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import gsa_jax as gsa

WAVELENGTHS = np.linspace(650, 662, 64)  # In nanometres.
NOISE = 0.05
BOUNDS = gsa.Bounds(
    {"height": 0.0, "centre": 651.0, "width": 0.1, "background": -1.0},
    {"height": 5.0, "centre": 661.0, "width": 2.0, "background": 1.0},
)


def spectrum(line: dict) -> jax.Array:
    distance = (WAVELENGTHS - line["centre"]) / line["width"]
    return line["background"] + line["height"] * jnp.exp(-(distance**2) / 2)


def fit(observed: jax.Array) -> gsa.Result:
    return gsa.least_squares(lambda line: (spectrum(line) - observed) / NOISE, BOUNDS)


def rotating_disc(size: int) -> dict:
    """The true line in each pixel: bright and broad in the middle, and shifted by the rotation."""
    axis = np.linspace(-1, 1, size)
    row, column = np.meshgrid(axis, axis, indexing="ij")
    radius = np.hypot(row / 0.7, column).ravel()
    return {
        "height": 0.5 + 2 * np.exp(-2 * radius),
        "centre": 656.3 + 3 * column.ravel() / (0.2 + radius),
        "width": 0.3 + 0.5 * np.exp(-4 * radius**2),
        "background": np.full(size * size, 0.2),
    }


def draw(fits: gsa.Result, size: int, path: str) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(9, 5), layout="constrained")
    for (above, below), name in zip(axes.T, ("height", "centre", "width"), strict=True):
        for ax, values, title in (
            (above, fits.x[name], name),
            (below, fits.stderr[name], "its standard error"),
        ):
            figure.colorbar(ax.imshow(values.reshape(size, size)))
            ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=4096, help="pixels, rounded to a square")
    parser.add_argument("--output", default="maps.png")
    options = parser.parse_args()
    size = round(options.fits**0.5)

    noise = np.random.default_rng(0).normal(size=(size * size, len(WAVELENGTHS)))
    observed = jax.vmap(spectrum)(rotating_disc(size)) + NOISE * noise
    fits = jax.vmap(fit)(observed)

    n_good = np.sum(fits.fun <= np.sum(noise**2, axis=1))
    print(f"{n_good} of {size * size} fits are at least as good as the true parameters.")
    print(f"Their mean reduced chi-square is {fits.reduced_chi_square.mean():.2f}.")
    draw(fits, size, options.output)
    print(f"The maps are in {options.output}.")


if __name__ == "__main__":
    main()
