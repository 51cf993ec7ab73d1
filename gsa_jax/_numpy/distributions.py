"""The distributions of `scipy.stats`, each from JAX's standard form of it.

JAX leaves it to the caller to keep parameters valid, where SciPy gives NaN. A search tries them all.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.stats

Function = Callable[..., Any]


def _are_positive(*shapes: jax.Array) -> jax.Array:
    return functools.reduce(jnp.logical_and, [shape > 0 for shape in shapes], jnp.bool(True))


def _is_chance(p: jax.Array) -> jax.Array:
    return (p >= 0) & (p <= 1)


def _is_count(n: jax.Array) -> jax.Array:
    return (n >= 0) & (n == jnp.floor(n))


_DENSITIES = "pdf logpdf"
_ALL = "pdf logpdf cdf logcdf sf logsf"

# For each: the methods that have counterparts, and when its shapes are valid.
DISTRIBUTIONS: dict[str, tuple[str, Function]] = {
    "bernoulli": ("pmf logpmf cdf", _is_chance),
    "beta": (_ALL, _are_positive),
    "betabinom": ("pmf logpmf", lambda n, a, b: _is_count(n) & _are_positive(a, b)),
    "binom": ("pmf logpmf", lambda n, p: _is_count(n) & _is_chance(p)),
    "cauchy": (f"{_DENSITIES} cdf sf ppf isf", _are_positive),
    "chi2": (_ALL, _are_positive),
    "expon": (f"{_DENSITIES} cdf sf logsf ppf", _are_positive),
    "gamma": (_ALL, _are_positive),
    "gennorm": (f"{_DENSITIES} cdf", _are_positive),
    "geom": ("pmf logpmf", lambda p: (p > 0) & (p <= 1)),
    "gumbel_l": (f"{_DENSITIES} cdf sf logsf ppf", _are_positive),
    "gumbel_r": (f"{_DENSITIES} cdf logcdf sf ppf", _are_positive),
    "laplace": (f"{_DENSITIES} cdf", _are_positive),
    "logistic": (f"{_DENSITIES} cdf sf ppf isf", _are_positive),
    "nbinom": ("pmf logpmf", lambda n, p: (n > 0) & (p > 0) & (p <= 1)),
    "norm": (f"{_ALL} ppf isf", _are_positive),
    "pareto": (f"{_ALL} ppf", _are_positive),
    "poisson": ("pmf logpmf cdf", lambda mu: mu >= 0),
    "t": (_DENSITIES, _are_positive),
    "truncnorm": (_ALL, lambda a, b: a < b),
    "uniform": (f"{_DENSITIES} cdf ppf", _are_positive),
    "vonmises": (_DENSITIES, lambda kappa: kappa >= 0),
    "wrapcauchy": (_DENSITIES, lambda c: (c > 0) & (c < 1)),
}


def _signature(distribution: Any, first: str) -> inspect.Signature:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    names = [first, *(distribution.shapes or "").replace(",", " ").split()]
    defaults = {"loc": 0.0} if hasattr(distribution, "pmf") else {"loc": 0.0, "scale": 1.0}
    required = [inspect.Parameter(name, kind) for name in names]
    optional = [inspect.Parameter(name, kind, default=value) for name, value in defaults.items()]
    return inspect.Signature(required + optional)


def _standard_form(name: str, method: str) -> Function | None:
    """The method at a location of 0 and a scale of 1. Two of JAX's are NaN at an edge of their domain."""
    if name == "chi2":
        of_gamma = getattr(jax.scipy.stats.gamma, method)
        return lambda x, df: of_gamma(x, df / 2, scale=2)
    in_jax = getattr(getattr(jax.scipy.stats, name, None), method, None)
    if name == "vonmises" and in_jax is not None:
        return lambda x, kappa: in_jax(x, jnp.maximum(kappa, jnp.finfo(kappa.dtype).tiny))
    return in_jax


def _quantile(distribution: Any, method: str, standard: Function, chance: jax.Array) -> jax.Array:
    ends = distribution.a, distribution.b
    at_zero, at_one = ends if method == "ppf" else reversed(ends)
    quantile = jnp.where(chance == 0, at_zero, jnp.where(chance == 1, at_one, standard(chance)))
    return jnp.where(_is_chance(chance), quantile, jnp.nan)


def _evaluate(
    distribution: Any, method: str, standard: Function, point: jax.Array, *, loc: jax.Array, scale: Any
) -> jax.Array:
    if method in ("ppf", "isf"):
        return loc + scale * _quantile(distribution, method, standard, point)
    reduced = (point - loc) / scale
    value = standard(reduced)
    if method == "pdf":
        return value / scale
    if method == "logpdf":
        return value - jnp.log(scale)
    if method in ("pmf", "logpmf"):
        return jnp.where(_is_count(reduced), value, 0 if method == "pmf" else -jnp.inf)
    return value


def method_of(distribution: Any, method: str) -> Function | None:
    """The counterpart of a method of one of SciPy's distributions."""
    name = getattr(distribution, "name", "")
    methods, are_valid = DISTRIBUTIONS.get(name, ("", _are_positive))
    in_jax = _standard_form(name, method) if method in methods.split() else None
    if in_jax is None:
        return None
    first = next(iter(inspect.signature(getattr(distribution, method)).parameters))
    signature = _signature(distribution, first)

    def evaluate(*args: Any, **keywords: Any) -> jax.Array:
        bound = signature.bind(*args, **keywords)
        bound.apply_defaults()
        given = {name: jnp.asarray(value, float) for name, value in bound.arguments.items()}
        loc = given.pop("loc")
        scale = given.pop("scale", 1.0)
        point, *shapes = given.values()

        def standard(reduced: jax.Array) -> jax.Array:
            return in_jax(reduced, *shapes)

        value = _evaluate(distribution, method, standard, point, loc=loc, scale=scale)
        return jnp.where(are_valid(*shapes) & (scale > 0), value, jnp.nan)

    return evaluate
