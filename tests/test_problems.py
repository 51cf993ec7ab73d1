import numpy as np
import pytest

import gsa_jax as gsa

TETRAHEDRON = 2 ** (1 / 6) / 8**0.5 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


@pytest.mark.parametrize(
    ("problem", "point"),
    [
        (gsa.problems.quartic(3), -2.90353403),
        (gsa.problems.rastrigin(), 0),
        (gsa.problems.rosenbrock(), 1),
        (gsa.problems.ackley(), 0),
        (gsa.problems.griewank(), 0),
        (gsa.problems.schwefel(), 420.968746),
        (gsa.problems.himmelblau(), [3, 2]),
        (gsa.problems.lennard_jones(4), TETRAHEDRON.ravel()),
    ],
)
def test_the_published_point_has_the_stated_minimum(problem, point, x64):
    x = np.zeros(len(problem.bounds)) + point
    assert problem.fun(x) == pytest.approx(problem.minimum, abs=1e-9)
    assert problem.fun(x * 0.99 + 0.01 * np.arange(len(x)) + 0.02) > problem.minimum
