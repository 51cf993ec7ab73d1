from pathlib import Path

import jax
import numpy as np
import pytest

import gsa_jax as gsa

STORED = Path(__file__).parent.parent / "stored"


def test_a_result_comes_back_whole(tmp_path):
    x0 = {"w": np.zeros((2, 1), np.float32), "name": "line", "parts": (1.0, None)}
    result = gsa.minimize(
        lambda x: (x["w"] ** 2).sum() + x["parts"][0],
        gsa.Bounds(-1, 1),
        x0=x0,
        method=gsa.GSA(),
        n_steps=5,
        n_chains=8,
        history=True,
        polish=False,
    )
    with pytest.raises(ValueError, match="folder that exists"):
        result.save(tmp_path / "missing" / "result")
    result.save(tmp_path / "result")
    loaded = gsa.Result.load(tmp_path / "result")
    np.testing.assert_equal(*jax.device_get([jax.tree.leaves(loaded), jax.tree.leaves(result)]))
    assert (repr(loaded), loaded.x["name"]) == (repr(result), "line")
    np.testing.assert_equal(jax.tree.leaves(loaded.minima()), jax.tree.leaves(result.minima()))


def test_a_stored_fit_of_version_2_opens():
    result = gsa.Result.load(STORED / "result-2.npz")
    assert np.asarray([result.x, result.stderr]) == pytest.approx(
        np.array([[1.06, 1.96], [0.1058, 0.05657]]), rel=1e-3
    )
    assert (result.status, result.minima()[0].polished) == (gsa.Status.CONVERGED, True)


def test_a_stored_fit_of_version_3_opens_with_its_intervals():
    result = gsa.Result.load(STORED / "result-3.npz")
    half_widths = 4.3027 * np.array([0.1058, 0.05657])  # Student's t with 2 degrees of freedom.
    np.testing.assert_allclose(result.intervals[1] - result.x, half_widths, rtol=1e-3)
    assert (result.dof, result.compiled) == (2, True)


def test_a_stored_fit_of_version_4_opens_as_confirmed():
    result = gsa.Result.load(STORED / "result-4.npz")
    assert result.x == pytest.approx([1.06, 1.96], abs=1e-4)
    assert "restarts agreed" in result.message


def test_stored_restarts_of_version_5_open_with_their_outcomes():
    result = gsa.Result.load(STORED / "result-5.npz")
    np.testing.assert_allclose(result.chains.x, [[1.06, 1.96]] * 5, atol=1e-3)
    assert result.chains.converged.tolist() == [True] * 5
    assert gsa.Result.load(STORED / "result-4.npz").chains.converged is None
