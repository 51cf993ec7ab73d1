"""The data of `curve_fit`, checked before the run."""

from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace

_POLICIES = None, "raise", "omit"


class Data(NamedTuple):
    x: Any
    y: np.ndarray
    whitening: np.ndarray  # 1 / sigma, or the inverse of its Cholesky factor.

    def residuals(self, predicted: AnyArray) -> AnyArray:
        xp = namespace(predicted, self.y)
        predicted = xp.asarray(predicted)
        if predicted.shape not in ((), (1,), self.y.shape) and (
            predicted.size != self.y.size or xp.squeeze(predicted).shape != xp.squeeze(self.y).shape
        ):
            raise ValueError(f"f returns shape {predicted.shape} for ydata of shape {self.y.shape}.")
        misfit = predicted.ravel() - self.y.ravel()
        return self.whitening @ misfit if self.whitening.ndim == 2 else self.whitening * misfit


def _numbers(name: str, given: Any) -> np.ndarray:
    """In double precision, with NaN for a missing or masked value."""
    try:
        array = np.asarray(given)
        if np.ma.is_masked(given):
            array = np.where(np.ma.getmaskarray(given), np.nan, array)
        if array.dtype == object and hasattr(given, "to_numpy"):
            array = given.to_numpy(float, na_value=np.nan)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or times")
        return array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, in rows of one length: {error}.") from None


def _require_finite(name: str, values: Any) -> None:
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        advice = " To leave such points out, pass nan_policy='omit'." * bool(np.isnan(values).any())
        raise ValueError(
            f"{name} must not contain infs or NaNs, but has {values[tuple(place)]} at "
            f"{place.tolist()}.{advice}"
        )


def _whitening(sigma: np.ndarray, count: int) -> np.ndarray:
    if sigma.shape == (count, count) and count > 1:
        _require_finite("sigma", sigma)
        try:
            if not np.allclose(sigma, sigma.T.conj(), rtol=1e-6, atol=1e-9 * np.abs(sigma).max()):
                raise np.linalg.LinAlgError
            return np.linalg.inv(np.linalg.cholesky(sigma))
        except np.linalg.LinAlgError:
            raise ValueError(
                "sigma, as a covariance matrix, must be symmetric and positive definite."
            ) from None
    if np.iscomplexobj(sigma) or not (sigma > 0).all():
        raise ValueError(
            f"sigma must be real and above 0, but has {sigma.ravel()[np.argmin(sigma.real > 0)]}."
        )
    return 1 / np.broadcast_to(sigma.ravel(), count)


def read_data(xdata: Any, ydata: Any, sigma: Any, nan_policy: Any) -> Data:
    if nan_policy not in _POLICIES:
        raise ValueError(f"nan_policy must be one of {_POLICIES}, got {nan_policy!r}.")
    # As in SciPy, anything but an array reaches the function as it is.
    is_array = isinstance(xdata, list | tuple) or (
        hasattr(xdata, "__array__") and not hasattr(xdata, "columns")
    )
    x: Any
    x, y = _numbers("xdata", xdata) if is_array else xdata, _numbers("ydata", ydata)
    if not y.size:
        raise ValueError("ydata must not be empty.")
    sigma = np.ones(()) if sigma is None else _numbers("sigma", sigma)
    if sigma.shape not in ((), (1,), y.shape, (y.size,), (y.size, y.size)):
        raise ValueError(f"sigma has shape {sigma.shape}, but ydata has {y.size} points.")
    is_table = hasattr(x, "columns")
    table = x.select_dtypes("number").to_numpy(float, na_value=np.nan).T if is_table else x

    if nan_policy == "omit":
        if y.ndim != 1 or ((is_array or is_table) and table.shape[-1:] != y.shape):
            raise ValueError(
                "nan_policy='omit' needs a vector ydata, and xdata whose last axis has the same length."
            )
        keep = ~np.isnan(y)
        if is_array or is_table:
            keep &= ~np.isnan(table).reshape(-1, len(y)).any(axis=0)
            x, table = x[keep] if is_table else x[..., keep], table[..., keep]
        y, sigma = y[keep], sigma[np.ix_(*[keep] * sigma.ndim)] if sigma.size > 1 else sigma
    _require_finite("xdata", table if is_array or is_table else None)
    _require_finite("ydata", y)
    return Data(x, y, _whitening(sigma, y.size))
