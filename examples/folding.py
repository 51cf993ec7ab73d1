"""Fold a chain molecule by its dihedral angles. Bond lengths and bond angles stay fixed."""

import jax
import jax.numpy as jnp
import numpy as np

import gsa_jax as gsa

N_BEADS = 14
BEND = np.radians(180 - 109.5)  # The turn from one bond to the next.
PAIRS = np.triu_indices(N_BEADS, 4)  # Beads that are more than three bonds apart.


def beads(angles: jax.Array) -> jax.Array:
    def extend(frame: jax.Array, angle: jax.Array) -> tuple[jax.Array, jax.Array]:
        along, inward, across = frame
        # Twist about the last bond by the dihedral angle, and then bend toward the twisted axis.
        twisted = jnp.cos(angle) * inward + jnp.sin(angle) * across
        next_across = jnp.cos(angle) * across - jnp.sin(angle) * inward
        next_along = np.cos(BEND) * along + np.sin(BEND) * twisted
        next_inward = np.cos(BEND) * twisted - np.sin(BEND) * along
        return jnp.stack([next_along, next_inward, next_across]), next_along

    bonds = jax.lax.scan(extend, jnp.eye(3), jnp.pad(angles, (2, 0)))[1]
    return jnp.pad(jnp.cumsum(bonds, axis=0), [(1, 0), (0, 0)])


def energy(angles: jax.Array) -> jax.Array:
    """A torsion term, lowest for the straight chain at the seam, and an attraction between beads."""
    places = beads(angles)
    closeness = (1.8**2 / jnp.sum((places[PAIRS[0]] - places[PAIRS[1]]) ** 2, axis=1)) ** 3
    torsion = jnp.sum(0.3 * (1 + jnp.cos(angles)) + 0.6 * (1 + jnp.cos(3 * angles)))
    attraction = jnp.sum(4 * closeness * (closeness - 1))
    return torsion + attraction


def main() -> None:
    straight = jnp.full(N_BEADS - 3, np.pi)
    result = gsa.minimize(energy, gsa.Bounds(-np.pi, np.pi, periodic=True), x0=straight, max_time=3)
    print(f"The straight chain has energy {energy(straight):.3f}. The best folds, in degrees:")
    for fold in result.minima(3):
        print(f"Energy {fold.fun:.3f}:", np.degrees(fold.x).round().astype(int))


if __name__ == "__main__":
    main()
