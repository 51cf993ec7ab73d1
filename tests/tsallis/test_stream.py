import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gsa_jax._tsallis.stream import Stream, seed_from_key


@pytest.fixture(scope="module")
def uniforms():
    """Indexed by key, step, word, row and chain."""

    def draw(key, step):
        stream = Stream.at(seed_from_key(key), step, jnp.arange(1024))
        return jnp.stack([stream.uniform(8, jnp.float32, word) for word in range(4)])

    return np.asarray(
        jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(jnp.arange(4), jnp.arange(32)), float
    )


def test_numbers_are_uniform(uniforms):
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("axis", range(5), ids=["keys", "steps", "words", "rows", "chains"])
def test_neighbours_are_independent(uniforms, axis, lag):
    moved = np.moveaxis(uniforms, axis, 0)
    moved = moved.reshape(-1, 2, lag, *moved.shape[1:])
    first, second = moved[:, 0].ravel(), moved[:, 1].ravel()
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))
    for scale in (32, 2**23):  # The high bits, then the low ones.
        cells = (first * scale).astype(int) % 32 * 32 + (second * scale).astype(int) % 32
        assert 1e-4 < stats.chisquare(np.bincount(cells)).pvalue < 1 - 1e-4


def test_no_two_chains_are_correlated(uniforms):
    series = uniforms[0].reshape(-1, 1024)
    scores = np.corrcoef(series.T)[np.triu_indices(1024, 1)] * np.sqrt(len(series))
    assert np.abs(scores).max() < 5.5
    assert scores.std() == pytest.approx(1, abs=0.01)


def test_every_form_of_key_is_the_same_key():
    seeds = [seed_from_key(key) for key in (7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7))]
    np.testing.assert_array_equal(seeds, [jax.jit(seed_from_key)(7)] * 4)
    with pytest.raises(TypeError, match="key"):
        seed_from_key(1.5)
