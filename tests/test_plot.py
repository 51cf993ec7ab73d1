import matplotlib.pyplot as plt
import numpy as np
import pytest

import gsa_jax as gsa

PROBLEM = gsa.problems.himmelblau()


def run(**options):
    return gsa.minimize(
        PROBLEM.fun, PROBLEM.bounds, method=gsa.GSA(2.0, 1.0, 5.0), n_chains=64, n_steps=300, **options
    )


def test_each_picture_draws_the_result_on_the_axes_it_is_given():
    result, (figure, axes) = run(history=True), plt.subplots(5)
    values, temperatures, _ = gsa.plot.convergence(result, axes[:3])
    np.testing.assert_array_equal(values.lines[1].get_ydata(), result.history.best)
    np.testing.assert_allclose(temperatures.lines[0].get_ydata(), 5 / np.arange(1, 301), rtol=1e-5)
    assert gsa.plot.landscape(result, PROBLEM.fun, PROBLEM.bounds, axes[3]) is axes[3]
    np.testing.assert_array_equal(axes[3].lines[0].get_xydata(), result.chains.x)
    counts = [bar.get_width() for bar in gsa.plot.minima(result, axes[4]).patches]
    assert (len(counts), sum(counts)) == (4, 64)
    figure.canvas.draw()
    plt.close(figure)


def test_convergence_asks_for_a_history():
    with pytest.raises(ValueError, match="history=True"):
        gsa.plot.convergence(run())
