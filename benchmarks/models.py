"""Models of the kinds that JAX users bring, each with a planted or a published minimum.

Those in `HELD_OUT` had no part in choosing the solver's defaults.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

import gsa_jax as gsa

Loss = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Model:
    """A loss on a box. Its minimum is `minimum`, or else the bottom of the basin of `truth`."""

    loss: Loss
    lower: np.ndarray
    upper: np.ndarray
    truth: np.ndarray | None = None
    minimum: float | None = None
    residuals: Loss | None = None  # If the loss is the mean of their squares.

    @property
    def bounds(self) -> np.ndarray:
        return np.column_stack([self.lower, self.upper]).astype(float)


def _fit(predict: Loss, truth: np.ndarray, lower: ArrayLike, upper: ArrayLike, noise: float) -> Model:
    """The mean squared error against noisy data that `truth` predicts."""
    clean = np.asarray(jax.jit(predict)(truth))
    observed = clean + noise * np.random.default_rng(0).normal(size=clean.shape)
    lower, upper = np.broadcast_arrays(lower, upper, truth)[:2]

    def residuals(x: jax.Array) -> jax.Array:
        return predict(x) - observed

    return Model(lambda x: jnp.mean(residuals(x) ** 2), lower, upper, truth, residuals=residuals)


def _runge_kutta(field: Callable, start: jax.Array, step: float, n_steps: int) -> jax.Array:
    def advance(state: jax.Array, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = field(time, state)
        second = field(time + step / 2, state + step / 2 * first)
        third = field(time + step / 2, state + step / 2 * second)
        fourth = field(time + step, state + step * third)
        state += step / 6 * (first + 2 * second + 2 * third + fourth)
        return state, state

    return jax.lax.scan(advance, start, step * jnp.arange(n_steps))[1]


def duffing() -> Model:
    """A driven, damped spring that stiffens: five constants and the first position."""

    def predict(x: jax.Array) -> jax.Array:
        damping, stiffness, hardening, force, frequency, first = x

        def field(time: jax.Array, state: jax.Array) -> jax.Array:
            position, speed = state
            restoring = stiffness * position + hardening * position**3
            return jnp.stack([speed, force * jnp.cos(frequency * time) - damping * speed - restoring])

        return _runge_kutta(field, jnp.stack([first, 0 * first]), step=0.1, n_steps=150)[:, 0]

    truth = np.array([0.25, 4.0, 0.6, 1.5, 3.1, 1.0])
    return _fit(predict, truth, np.array([0, 0.5, 0, 0, 0.5, -2]), np.array([1, 9, 2, 3, 5, 2]), noise=0.05)


def recurrent() -> Model:
    """A recurrent network of three units, fitted to another's response."""
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=80)

    def predict(x: jax.Array) -> jax.Array:
        feedback = x[:9].reshape(3, 3)
        gain, bias, readout = x[9:].reshape(3, 3)

        def advance(state: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            state = jnp.tanh(feedback @ state + gain * value + bias)
            return state, readout @ state

        return jax.lax.scan(advance, jnp.zeros(3, x.dtype), inputs)[1]

    truth = rng.uniform(-1.2, 1.2, 18)
    return dataclasses.replace(_fit(predict, truth, lower=-2, upper=2, noise=0), minimum=0.0)


def mixture() -> Model:
    """The likelihood of five round Gaussians in the plane."""
    rng = np.random.default_rng(2)
    centres = np.array([[-3, -2], [-2.5, 2], [0, 0], [2.5, 3], [3, -1.5]])
    widths = np.array([0.4, 0.9, 0.3, 0.5, 1.0])
    labels = rng.integers(5, size=300)
    points = centres[labels] + widths[labels, None] * rng.normal(size=(300, 2))

    def loss(x: jax.Array) -> jax.Array:
        across, up, log_width, logit = x.reshape(4, 5, 1)
        squares = (points[:, 0] - across) ** 2 + (points[:, 1] - up) ** 2
        log_density = -squares * jnp.exp(-2 * log_width) / 2 - 2 * log_width
        return logsumexp(logit) - jnp.mean(logsumexp(log_density + logit, axis=0))

    truth = np.concatenate([*centres.T, np.log(widths), np.zeros(5)])
    return Model(loss, np.repeat([-5, -5, -2, -2], 5), np.repeat([5, 5, 1, 2], 5), truth)


def network() -> Model:
    """Six tanh units on five inputs, fitted to a teacher."""
    rng = np.random.default_rng(3)
    inputs = rng.normal(size=(150, 5))

    def predict(x: jax.Array) -> jax.Array:
        return jnp.tanh(inputs @ x[:30].reshape(5, 6) + x[30:36]) @ x[36:]

    truth = rng.uniform(-1.5, 1.5, 42)
    # The lowest known minimum fits the noise a little better than the teacher's own basin does.
    return dataclasses.replace(_fit(predict, truth, lower=-3, upper=3, noise=0.02), minimum=2.09636351e-4)


def sensors() -> Model:
    """Thirty positions in the plane, from the distances between neighbours."""
    places = np.random.default_rng(4).uniform(-1, 1, (30, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    one, other = np.nonzero(np.triu(distances < 0.9, 1))

    def predict(x: jax.Array) -> jax.Array:
        points = x.reshape(30, 2)
        return jnp.sqrt(jnp.sum((points[one] - points[other]) ** 2, axis=1) + 1e-12)

    return _fit(predict, places.ravel(), lower=-2, upper=2, noise=0.01)


def coating() -> Model:
    """The thicknesses of eight thin films, in nanometres, from their reflectance."""
    wavenumbers = 2 * np.pi / np.linspace(400, 800, 40)
    indices = np.tile([2.35, 1.38], 4)

    def predict(x: jax.Array) -> jax.Array:
        def cross(fields: tuple, layer: tuple) -> tuple[tuple, None]:
            electric, magnetic = fields
            index, thickness = layer
            cosine = jnp.cos(index * thickness * wavenumbers)
            sine = 1j * jnp.sin(index * thickness * wavenumbers)
            next_electric = cosine * electric + sine / index * magnetic
            next_magnetic = index * sine * electric + cosine * magnetic
            return (next_electric, next_magnetic), None

        substrate = jnp.ones(40, complex), jnp.full(40, 1.52, complex)
        electric, magnetic = jax.lax.scan(cross, substrate, (indices, x))[0]
        return jnp.abs((electric - magnetic) / (electric + magnetic)) ** 2

    truth = np.random.default_rng(5).uniform(30, 180, 8)
    return _fit(predict, truth, lower=10, upper=200, noise=0.003)


def charges() -> Model:
    """Thomson's problem: fifty charges on a sphere, by their two angles."""
    is_self = np.eye(50, dtype=bool)

    def loss(x: jax.Array) -> jax.Array:
        polar, azimuth = x.reshape(2, 50)
        axes = jnp.sin(polar) * jnp.cos(azimuth), jnp.sin(polar) * jnp.sin(azimuth), jnp.cos(polar)
        squares = sum((axis[:, None] - axis) ** 2 for axis in axes)
        return jnp.sum(jnp.where(is_self, 0, jax.lax.rsqrt(jnp.where(is_self, 1, squares)))) / 2

    return Model(loss, np.full(100, -2 * np.pi), np.full(100, 2 * np.pi), minimum=1055.182314726)


def ladder() -> Model:
    """The logarithms of a ladder filter's nine parts, from its gain in decibels."""
    rates = 1j * np.geomspace(0.2, 4, 60)

    def predict(x: jax.Array) -> jax.Array:
        voltage = jnp.ones_like(rates)
        current = jnp.ones_like(rates)
        for shunt, coil, trap in jnp.exp(x).reshape(3, 3):
            current += rates * shunt * voltage
            voltage += current / (1 / (rates * coil + 0.05) + rates * trap)
        return -20 * jnp.log10(jnp.abs(voltage + current))

    truth = np.log([1.2, 1.1, 0.12, 1.7, 0.8, 0.55, 1.5, 0.9, 0.3])
    return _fit(predict, truth, lower=-3, upper=1.5, noise=0.1)


def synthesizer() -> Model:
    """Frequency-modulated sound: problem 1 of the CEC 2011 competition."""
    phases = 2 * np.pi / 100 * np.arange(101)

    def predict(x: jax.Array) -> jax.Array:
        wave = jnp.zeros_like(phases)
        for amplitude, frequency in x.reshape(3, 2)[::-1]:
            wave = amplitude * jnp.sin(frequency * phases + wave)
        return wave

    truth = np.array([1.0, 5.0, -1.5, 4.8, 2.0, 4.9])
    return dataclasses.replace(_fit(predict, truth, lower=-6.4, upper=6.35, noise=0), minimum=0.0)


def tones() -> Model:
    """Four damped tones, two of them close."""
    times = np.linspace(0, 10, 200)

    def predict(x: jax.Array) -> jax.Array:
        height, decay, frequency, phase = x.reshape(4, 4, 1)
        return jnp.sum(height * jnp.exp(-decay * times) * jnp.cos(frequency * times + phase), axis=0)

    truth = np.array([1, 0.7, 0.5, 0.3, 0.1, 0.3, 0.2, 0.15, 4, 11, 11.8, 23, 0.3, -1, 2, 1])
    return _fit(predict, truth, np.repeat([0, 0, 1, -4], 4), np.repeat([2, 1, 30, 4], 4), noise=0.03)


def predators() -> Model:
    """Lotka and Volterra's four rates and the first count of predators, from the prey alone."""

    def predict(x: jax.Array) -> jax.Array:
        growth, predation, death, conversion, first = x

        def field(time: jax.Array, logs: jax.Array) -> jax.Array:
            prey, hunters = jnp.exp(logs)
            return jnp.stack([growth - predation * hunters, conversion * prey - death])

        return _runge_kutta(field, jnp.stack([0 * first, jnp.log(first)]), step=0.1, n_steps=150)[:, 0]

    return _fit(predict, np.array([1.5, 1.0, 3.0, 1.0, 1.0]), lower=0.2, upper=5, noise=0.1)


def hidden_markov() -> Model:
    """The likelihood of a chain of three hidden states with Gaussian outputs."""
    rng = np.random.default_rng(6)
    logits = 2.0 * np.eye(3)
    means = np.array([-1.5, 0.3, 2.0])
    log_widths = np.log([0.5, 0.3, 0.7])
    states = [0]
    for _ in range(199):
        states.append(int(np.argmax(logits[states[-1]] + rng.gumbel(size=3))))
    outputs = means[states] + np.exp(log_widths)[states] * rng.normal(size=200)

    def loss(x: jax.Array) -> jax.Array:
        transitions = jax.nn.softmax(x[:9].reshape(3, 3))
        mean, log_width = x[9:].reshape(2, 3)
        densities = jnp.exp(-(((outputs[:, None] - mean) / jnp.exp(log_width)) ** 2) / 2 - log_width)

        def advance(belief: jax.Array, density: jax.Array) -> tuple[jax.Array, jax.Array]:
            joint = belief @ transitions * density
            return joint / joint.sum(), joint.sum()

        return -jnp.mean(jnp.log(jax.lax.scan(advance, jnp.full(3, 1 / 3), densities)[1]))

    truth = np.concatenate([logits.ravel(), means, log_widths])
    return Model(loss, np.repeat([-3, -4, -1.5], [9, 3, 3]), np.repeat([3, 4, 1], [9, 3, 3]), truth)


def phase_retrieval() -> Model:
    """A signal of 48 numbers, from the intensities of 110 random projections."""
    rng = np.random.default_rng(7)
    projections = rng.normal(size=(110, 48)) / 48**0.5
    return _fit(lambda x: (projections @ x) ** 2, rng.normal(size=48), lower=-4, upper=4, noise=0.01)


def qubits() -> Model:
    """The 28 angles of a circuit that prepares a given state of four qubits."""
    bits = (np.arange(16)[:, None] >> np.arange(4)) & 1
    entangler = (-1.0) ** np.sum(bits[:, 1:] * bits[:, :-1], axis=1)

    def prepare(x: jax.Array) -> jax.Array:
        def layer(state: jax.Array, angles: jax.Array) -> tuple[jax.Array, None]:
            for qubit in range(4):
                flipped = state[np.arange(16) ^ (1 << qubit)] * (2 * bits[:, qubit] - 1)
                state = jnp.cos(angles[qubit] / 2) * state + jnp.sin(angles[qubit] / 2) * flipped
            return entangler * state, None

        return jax.lax.scan(layer, np.eye(16)[0], x.reshape(7, 4))[0]

    wanted = np.asarray(prepare(np.random.default_rng(8).uniform(-np.pi, np.pi, 28)))
    limit = np.full(28, np.pi)
    return Model(lambda x: 1 - (prepare(x) @ wanted) ** 2, -limit, limit, minimum=0.0)


def atoms() -> Model:
    """A Lennard-Jones cluster of 19 atoms."""
    problem = gsa.problems.lennard_jones(19)
    lower, upper = np.transpose(problem.bounds)
    return Model(problem.fun, lower, upper, minimum=problem.minimum)


TUNED_ON = duffing, recurrent, mixture, network, sensors, coating, charges, ladder, synthesizer, tones
HELD_OUT = predators, hidden_markov, phase_retrieval, qubits, atoms
MODELS = {build.__name__: build for build in (*TUNED_ON, *HELD_OUT)}
