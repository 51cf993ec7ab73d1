"""Every function that may be given a traced value, against NumPy's or SciPy's own, over its whole domain."""

import importlib
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.spatial.distance
import scipy.special
import scipy.stats

import gsa_jax as gsa
from gsa_jax._numpy.counterparts import counterpart
from gsa_jax._numpy.distributions import DISTRIBUTIONS
from gsa_jax._numpy.mirrored import MIRRORED

pytestmark = pytest.mark.usefixtures("x64")
N_POINTS = 2000
NAMES = {f"{module}.{name}" for module, (_, names) in MIRRORED.items() for name in names}


def original(full_name):
    module, _, name = full_name.rpartition(".")
    return getattr(importlib.import_module(module), name, None)


# An old JAX or NumPy lacks a few.
LISTED = {name: original(name) for name in sorted(NAMES) if original(name) and counterpart(original(name))}
UFUNCS = {name: f for name, f in LISTED.items() if isinstance(f, np.ufunc) and f.signature is None}
# The others that work entry by entry, with the number of their arguments.
ARITY = {"numpy.i0": 1, "numpy.sinc": 1, "scipy.special.comb": 2, "scipy.special.factorial": 1}
ARITY |= {name: function.nin for name, function in UFUNCS.items()}
ARITY = {name: count for name, count in ARITY.items() if name in LISTED}
# Probabilities that are worked out from their complements are right to 1e-13, and not to seven digits.
BY_COMPLEMENT = {"betainc", "cdf", "gammaincc", "log_ndtr", "logcdf", "logsf", "owens_t", "sf"}


def reals(rng):
    """Of either sign and any size, with many whole numbers and halves, at which poles and edges lie."""
    kinds = [10 ** rng.uniform(-9, 6, N_POINTS), *(rng.uniform(0, high, N_POINTS) for high in (1, 10, 200))]
    kinds += [rng.integers(0, 13, N_POINTS) / 2, rng.integers(0, 7, N_POINTS)]
    signs = rng.choice([-1, 1], N_POINTS, p=[0.25, 0.75])
    return signs * np.choose(rng.integers(len(kinds), size=N_POINTS), kinds) + 0.0


def assert_same_everywhere(function, inputs, digits=7):
    """To these digits, or to what a change in the inputs' last digits does. At a pole there is no number."""

    def own(*inputs):
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(function(*inputs), complex)

    def nudged(index):
        return [part * (1 + 1e-13) if i == index else part for i, part in enumerate(inputs)]

    expected = own(*inputs)
    found = np.asarray(jax.jit(gsa.from_numpy(lambda *inputs: function(*inputs)))(*inputs), complex)
    name = function.__name__
    allowed = 10.0**-digits * abs(expected) + (1e-13 if name in BY_COMPLEMENT else 1e-290)
    with np.errstate(all="ignore"):
        if inputs[0].dtype == float:
            changes = [abs(own(*nudged(index)) - expected) for index in range(len(inputs))]
            allowed += 10 * np.nan_to_num(changes, posinf=0).sum(axis=0)
        if name in ("logpdf", "logpmf"):
            allowed += 10.0**-digits  # Those of the density itself.
        is_close = abs(found - expected) <= allowed
    is_void = (found == expected) | (np.isnan(found) & np.isnan(expected))
    if getattr(np, name, None) is not function:
        has_underflowed = (expected == -np.inf) & (found.real < -700)  # In SciPy, before its logarithm.
        is_void |= ~np.isfinite(found) | has_underflowed
    wrong = np.argwhere(~np.where(np.isfinite(expected), is_close, is_void))
    shown = [
        ([part[at[-1]].item() for part in inputs], expected[*at].item(), found[*at].item()) for at in wrong
    ]
    assert not shown, (len(shown), shown[:2])


@pytest.mark.parametrize(
    "name",
    [name for name in ARITY if "d" * ARITY[name] + "->" in str(getattr(LISTED[name], "types", "ddd->"))],
)
def test_a_function_of_real_numbers(name):
    rng = np.random.default_rng(0)
    inputs = [reals(rng) for _ in range(ARITY[name])]
    if name in ("scipy.special.beta", "scipy.special.betaln"):
        inputs = [part.clip(min=-150.25) for part in inputs]  # Beyond, SciPy's own gamma function underflows.
    if name in UFUNCS and (name.startswith("numpy") or len(inputs) == 1):
        for part in inputs:
            part[:50] = rng.choice([np.inf, -np.inf, np.nan, 1e-200, 0.0], 50)
    assert_same_everywhere(LISTED[name], inputs)


@pytest.mark.parametrize(
    "name",
    [name for name, f in UFUNCS.items() if "l" * f.nin + "->" in str(f.types) and name.startswith("numpy")],
)
def test_a_function_of_integers(name):
    rng = np.random.default_rng(0)
    first = rng.integers(-9, 10, N_POINTS) * rng.choice([1, 10**9 + 7], N_POINTS)
    second = rng.integers(0 if re.search("power|shift", name) else -9, 10, N_POINTS)
    inputs = [first, second][: ARITY[name]]
    assert_same_everywhere(UFUNCS[name], [np.where(first == 0, 1, first)] if "reciprocal" in name else inputs)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name, (methods, _) in DISTRIBUTIONS.items() for method in methods.split()],
)
def test_a_distribution(name, method):
    distribution = getattr(scipy.stats, name)
    rng = np.random.default_rng(0)
    point, *shapes = (reals(rng).clip(-1e3, 1e3) for _ in range(1 + distribution.numargs))
    place = [np.where(rng.random(N_POINTS) < 0.6, 0, reals(rng).round())]
    if hasattr(distribution, "pdf"):
        place.append(np.where(rng.random(N_POINTS) < 0.5, 1, reals(rng)))
    digits = 5 if "beta" in name else 6  # JAX 0.10 has a coarse betaln.
    assert_same_everywhere(getattr(distribution, method), [point, *shapes, *place], digits)


def arrays(rng, has_ties):
    """The names that the calls use."""

    def normal(*shape):
        values = 3 * rng.normal(size=shape)
        return values.round() + 0 if has_ties else values

    square = 3 * rng.normal(size=(4, 4))
    lopsided = 0.1 * np.triu(square, 1) / abs(square).max()  # So that it matters which triangle is read.
    return {
        "s": rng.uniform(0.05, 0.95),
        "v": normal(6),
        "w": normal(6),
        "n": np.where(rng.random(6) < 0.3, rng.choice([np.nan, np.nan, np.inf, -np.inf], 6), normal(6)),
        "g": np.cumsum(rng.uniform(0.1, 2, 6)),
        "L": normal(32),
        "z": normal(6) + 1j * normal(6),
        "i": rng.integers(-6, 6, 6),
        "b": rng.random(6) < 0.5,
        "R": normal(3, 4),
        "T": normal(2, 2, 4),
        "M": square,
        "P": square @ square.T + np.eye(4) + lopsided,
    }


# One on each line. An eigenvector's sign, and the order within a partition, are not defined and not compared.
CALLS = [line for line in Path(__file__).with_name("calls.txt").read_text().splitlines() if line]
DRAWS = [arrays(np.random.default_rng(seed), has_ties=seed % 2) for seed in range(24)]


def names_in(call):
    return {re.sub("^np", "numpy", name) for name in re.findall(r"(?:np|scipy)\.[\w.]+", call)}


@pytest.mark.slow
@pytest.mark.parametrize("call", [call for call in CALLS if not names_in(call) & (NAMES - set(LISTED))])
def test_a_function_of_arrays(call):
    function = eval(f"lambda {', '.join(DRAWS[0])}: {call}", {"np": np, "scipy": scipy})
    compiled = jax.jit(gsa.from_numpy(function))
    for draw in DRAWS:
        with warnings.catch_warnings(action="ignore"):
            expected = map(np.asarray, jax.tree.leaves(function(*draw.values())))
        for found, own in zip(jax.tree.leaves(compiled(*draw.values())), expected, strict=True):
            assert (found.shape, found.dtype.kind) == (own.shape, own.dtype.kind)
            np.testing.assert_allclose(found, own, rtol=1e-8, atol=1e-11)


def test_every_listed_function_is_compared():
    untested = set(LISTED) - names_in(" ".join(CALLS)) - set(ARITY)
    assert untested <= {"numpy.trapz"}  # NumPy's old name for trapezoid.
