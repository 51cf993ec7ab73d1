"""Standard test functions in plain NumPy, each written in another of the styles that people use."""

import math

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
from numpy import cos, exp, pi, sin, sqrt
from scipy.spatial.distance import pdist

TIMES = np.linspace(0.1, 1, 10)
HARTMANN_WIDTHS = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
HARTMANN_CENTRES = 1e-4 * np.array(
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
)
Vector = np.ndarray


def goldstein_price(point: Vector) -> float:
    x, y = point
    first = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
    return first * (30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2))


def hartmann(x: Vector) -> float:
    total = 0.0
    for i, depth in enumerate([1, 1.2, 3, 3.2]):
        inner = 0
        for j in range(3):
            inner += HARTMANN_WIDTHS[i, j] * (x[j] - HARTMANN_CENTRES[i][j]) ** 2
        total -= depth * np.exp(-inner)
    return total


def powell(x: Vector) -> float:
    terms = np.zeros(4)
    terms[0] = x[0] + 10 * x[1]
    terms[1] = sqrt(5) * (x[2] - x[3])
    terms[2:] = (x[1] - 2 * x[2]) ** 2, math.sqrt(10) * (x[0] - x[3]) ** 2
    return terms.dot(terms)


def wood(x: Vector) -> float:
    terms = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2], x[1] + x[3] - 2]
    return np.linalg.norm(np.array(terms)) ** 2


def biggs(x: Vector) -> float:
    x = np.asarray(x, dtype=float)
    observed = exp(-TIMES) - 5 * exp(-10 * TIMES)
    return np.square(x[2] * exp(-TIMES * x[0]) - x[3] * exp(-TIMES * x[1]) - observed).sum()


def helical_valley(x: Vector) -> float:
    turn = np.arctan2(x[1], x[0]) / (2 * pi)
    return 100 * ((x[2] - 10 * turn) ** 2 + (np.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2


def weierstrass(x: Vector) -> float:
    k = np.arange(8)[:, np.newaxis]
    return np.add.reduce(0.5**k * cos(2 * pi * 3.0**k * (x + 0.5)), axis=None)


def katsuura(x: Vector) -> float:
    powers = 2.0 ** np.arange(1, 9)
    scaled = np.multiply.outer(x, powers)
    sums = (np.abs(scaled - np.round(scaled)) / powers).sum(axis=1)
    return np.multiply.reduce(1 + np.arange(1, x.size + 1) * sums)


def penalized(x: Vector) -> float:
    excess = np.zeros_like(x)
    excess[x > 5] = 1
    excess *= 100 * (x - 5) ** 4
    return np.mean((x - 1) ** 2 * (1 + sin(3 * pi * np.roll(x, -1)) ** 2)) + excess.sum()


def shifted_in_place(x: Vector) -> float:
    z = x.copy()
    odd = z[1::2]
    odd -= 0.5
    z[0] *= 2
    return np.cumsum(z**2)[-1]


def lennard_jones(x: Vector) -> float:
    inverse_sixth = pdist(x.reshape(-1, 3)) ** -6
    return 4 * np.sum(inverse_sixth * (inverse_sixth - 1))


def morse(x: Vector) -> float:
    atoms = np.reshape(x, (-1, 3))
    pairs = [(i, j) for i in range(len(atoms)) for j in range(i)]
    return sum((1 - exp(3 * (1 - np.linalg.norm(atoms[i] - atoms[j])))) ** 2 for i, j in pairs)


def chebyshev(x: Vector) -> float:
    grid = np.linspace(-1, 1, 21)
    return np.max(np.abs(np.polyval(x, grid) - grid**5))


def impedance(x: Vector) -> float:
    circuit = x[0] + 1 / (1 / (1 + x[1] ** 2) + 1j * TIMES * x[2])
    return np.sum(np.abs(circuit - 1) ** 2 + np.angle(circuit) ** 2)


def brachistochrone(x: Vector) -> float:
    depths = np.concatenate(([0.0], np.abs(x) + 0.1, [1.0]))
    speeds = sqrt(np.interp(TIMES, np.linspace(0, 1, len(depths)), depths))
    return np.trapezoid(1 / speeds, TIMES) + np.sum(np.diff(depths) ** 2)


def gamma_likelihood(x: Vector) -> float:
    shape, scale = np.exp(x)
    terms = (shape - 1) * np.log(TIMES) - TIMES / scale - scipy.special.gammaln(shape) - shape * x[1]
    return -terms.sum()


def normal_likelihood(x: Vector) -> float:
    return -scipy.stats.norm.logpdf(TIMES, loc=x[0], scale=np.exp(x[1])).sum()


def lowest_mode(x: Vector) -> float:
    stiffness = np.diag(2 + x**2) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)
    return np.linalg.eigvalsh(stiffness)[0] + np.linalg.solve(stiffness, np.ones(len(x))).mean()


def propagator(x: Vector) -> float:
    return np.trace(scipy.linalg.expm(np.array([[-1, x[0]], [x[1], -2]])))


def logistic_map(x: Vector) -> float:
    series = np.empty(20)
    series[0] = 0.3
    for step in range(1, len(series)):
        series[step] = (2 + np.tanh(x[0]) / 2) * series[step - 1] * (1 - series[step - 1])
    return series.std() + x[1] ** 2


def schwefel_max(x: Vector) -> float:
    return max(abs(value) for value in x)


class Langermann:
    def __init__(self) -> None:
        self.centres = np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])
        self.depths = [1, 2, 5, 2, 3]
        self.n_calls = 0

    def __call__(self, x: Vector) -> float:
        self.n_calls += 1
        squares = ((x - self.centres) ** 2).sum(-1)
        return np.dot(self.depths, exp(-squares / pi) * cos(pi * squares))


def mccormick(x: Vector) -> float:
    return math.sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


def corana(x: Vector) -> float:
    total = 0.0
    for value in x:
        nearest = 0.2 * np.floor(abs(value / 0.2) + 0.49999) * np.sign(value)
        total += 0.15 * nearest**2 if abs(value - nearest) < 0.05 else value**2
    return total


def noisy_quartic(x: Vector) -> float:
    return np.arange(1, len(x) + 1) @ x**4 + np.random.rand()


# Each with its dimension, on [-2, 6] in every coordinate. The last three cannot be compiled.
STYLED = {
    **dict.fromkeys([goldstein_price, gamma_likelihood, normal_likelihood, propagator, logistic_map], 2),
    **dict.fromkeys([hartmann, helical_valley, impedance, weierstrass, katsuura], 3),
    **dict.fromkeys([powell, wood, biggs, penalized, shifted_in_place, chebyshev, brachistochrone], 4),
    **dict.fromkeys([lennard_jones, morse, lowest_mode, schwefel_max], 9),
    **dict.fromkeys([Langermann(), mccormick, corana, noisy_quartic], 2),
}
