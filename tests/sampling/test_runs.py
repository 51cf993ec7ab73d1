"""What `sample` shares with `minimize`: checkpoints, files, plans, Ctrl-C and progress."""

import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsa_jax as gsa
from gsa_jax import _hardware
from gsa_jax._run import storage
from tests.sampling.test_boxes import BOX, assert_log_z, bowl, draw, log_z_of_bowl
from tests.stored.calls import SAMPLINGS, interrupted

STORED = Path(__file__).parent.parent / "stored"


def assert_same(one, other):
    for name in "x", "fun", "log_z", "log_z_error", "path":
        jax.tree.map(np.testing.assert_array_equal, getattr(one, name), getattr(other, name))
    assert (one.nfev, one.message, one.success) == (other.nfev, other.message, other.success)


def test_an_interrupted_run_says_so_and_resumes_to_the_same_bits_on_other_cores(tmp_path, monkeypatch):
    options = {"width": 0.01, "checkpoint": tmp_path / "run.npz"}
    cut = interrupted(draw, **options)
    whole = draw(width=0.01)
    assert (cut.success, cut.message[:11]) == (False, "Interrupted")
    assert cut.log_z == cut.path.log_z[-1] == whole.path.log_z[len(cut.path.log_z) - 1]

    monkeypatch.setattr(_hardware, "available_cores", lambda: 5)
    assert_same(draw(**options), whole)
    assert_same(draw(**options), whole)
    with pytest.raises(ValueError, match="temperature"):
        draw(temperature=2, **options)
    with pytest.raises(ValueError, match="other"):
        gsa.minimize(bowl, BOX, args=(np.float32(0.01),), checkpoint=options["checkpoint"])


@pytest.mark.slow
@pytest.mark.parametrize("stored", sorted(STORED.glob("sampling-*.npz")), ids=lambda path: path.stem)
def test_a_stored_checkpoint_resumes_with_its_path(stored, tmp_path):
    call = SAMPLINGS[stored.stem.split("-")[2]]
    held = np.load(stored)["turn/notes/sampling/path/log_z"]
    held = held[~np.isnan(held)]
    samples = call(checkpoint=shutil.copy(stored, tmp_path))
    assert len(samples.path.log_z) > len(held) >= 4
    np.testing.assert_array_equal(samples.path.log_z[: len(held)], held)
    assert abs(samples.log_z - call().log_z) < 6 * samples.log_z_error


@pytest.mark.parametrize("stored", sorted(STORED.glob("samples-*.npz")), ids=lambda path: path.stem)
def test_stored_samples_open(stored):
    samples = gsa.Samples.load(stored)
    assert samples.success
    assert samples.log_z == samples.path.log_z[-1] == np.load(stored)["log_z"]
    assert sum(basin.weight for basin in samples.basins()) == pytest.approx(1)


@pytest.mark.slow
def test_a_file_and_a_pickle_hold_everything(tmp_path):
    def wells(p):
        return 8 * (p["a"] ** 2 - 1) ** 2 + jnp.sum(p["b"] ** 2) + p["a"]

    lower = {"a": -3.0, "b": np.full(2, -3.0)}
    samples = gsa.sample(wells, gsa.Bounds(lower, jax.tree.map(abs, lower)), n_chains=1000)
    assert samples.x["b"].shape == (1000, 2)
    samples.save(tmp_path / "samples.npz")
    for copy in gsa.Samples.load(tmp_path / "samples.npz"), pickle.loads(pickle.dumps(samples)):
        assert_same(copy, samples)
        assert [np.sign(basin.x["a"]) for basin in copy.basins()] == [-1, 1]
        assert repr(copy) == repr(samples)
    with pytest.raises(ValueError, match="samples"):
        gsa.Result.load(tmp_path / "samples.npz")
    with pytest.raises(ValueError, match="result"):
        gsa.Samples.load(STORED / f"result-{storage.VERSIONS['result']}.npz")


@pytest.mark.slow
def test_an_accelerators_plan(monkeypatch):
    monkeypatch.setattr(_hardware, "is_serial_platform", lambda *_: False)
    assert_log_z(draw(width=0.1), log_z_of_bowl(0.1))
    ring = gsa.Ising(np.eye(40, k=1))
    assert_log_z(gsa.sample(ring, n_chains=2048), 39 * np.log(np.cosh(1)))


def test_new_data_a_new_key_and_a_new_temperature_compile_nothing(compilations, capsys):
    first = draw()
    compilations.clear()
    second = draw(width=0.5, key=1, temperature=3, progress=True)
    assert not compilations
    assert second.log_z != first.log_z
    assert "100%" in capsys.readouterr().err
