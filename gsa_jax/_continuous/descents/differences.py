"""Finite differences, on NumPy or under a trace. Points lie along the last axis."""

import numpy as np

from gsa_jax._arrays import AnyArray, namespace


def probes(points: AnyArray, ahead: AnyArray, behind: AnyArray | None = None) -> AnyArray:
    """(D, 1 + D or 1 + 2 D, n): the points, then each with one coordinate moved ahead, then moved behind."""
    xp = namespace(points, ahead, behind)
    is_moved = np.eye(len(points), dtype=bool)[..., None]
    sides = [
        xp.where(is_moved, side[:, None], points[:, None]) for side in (ahead, behind) if side is not None
    ]
    return xp.concatenate([points[:, None], *sides], axis=1)


def quotients(probes: AnyArray, outputs: AnyArray) -> AnyArray:
    """The derivatives (rows, D, n), from the outputs (rows, probes, n).

    They are central where both sides have values, and else forward.
    """
    dim, n_probes, _ = probes.shape
    ahead = slice(1, dim + 1)
    behind = slice(dim + 1, None) if n_probes > dim + 1 else slice(1)
    span = (probes[:, ahead] - probes[:, :1]).sum(axis=0)
    whole_span = span - (probes[:, behind] - probes[:, :1]).sum(axis=0)
    central = (outputs[:, ahead] - outputs[:, behind]) / whole_span
    forward = (outputs[:, ahead] - outputs[:, :1]) / span
    xp = namespace(central)
    return xp.where(xp.isfinite(central), central, forward)
