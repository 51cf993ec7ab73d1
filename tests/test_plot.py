from pathlib import Path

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


def test_a_fit_shows_the_data_the_curve_and_the_residuals():
    x, y = [0, 1, 2], [1, 3.5, 5]
    top, bottom = gsa.plot.fit(lambda x, a, b: a + b * x, x, y, (1, 2), sigma=0.5)
    assert top.lines[0].get_xydata().tolist() == [[0, 1], [1, 3.5], [2, 5]]
    np.testing.assert_allclose(top.lines[-1].get_ydata(), 1 + 2 * top.lines[-1].get_xdata())
    assert bottom.lines[0].get_ydata().tolist() == [0, 0.5, 0]
    plt.close(top.figure)


def test_a_tour_is_drawn_closed():
    corners = np.exp(2j * np.pi * np.array([0, 3, 6, 1, 4, 7, 2, 5]) / 8)
    result = gsa.minimize(gsa.Tour(np.abs(corners[:, None] - corners)))
    ax = gsa.plot.tour(result, np.column_stack([corners.real, corners.imag]))
    np.testing.assert_allclose(
        np.hypot(*np.diff(ax.lines[0].get_xydata(), axis=0).T), [2 * np.sin(np.pi / 8)] * 8
    )
    plt.close(ax.figure)


def test_the_result_of_a_fit_adds_the_band_of_its_curve():
    stored = gsa.Result.load(Path(__file__).parent / "stored" / "result-2.npz")
    top, _ = gsa.plot.fit(lambda x, a, b: a + b * x, np.arange(4.0), [1.1, 2.9, 5.1, 6.9], stored)
    (band,) = [shape for shape in top.collections if "standard error" in shape.get_label()]
    outline = band.get_paths()[0].vertices
    assert np.ptp(outline[outline[:, 0] == 0, 1]) == pytest.approx(2 * stored.stderr[0], rel=1e-3)
