"""The data of `curve_fit`, checked before the run."""

from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, namespace

_NAN_POLICIES = None, "raise", "omit"
_N_HINTS = 32  # Of each kind.


class Data(NamedTuple):
    x: Any  # An array, or whatever else the user's model takes.
    y: np.ndarray
    whitening: np.ndarray  # 1 / sigma, or the inverse of its Cholesky factor.

    def residuals(self, predicted: AnyArray) -> AnyArray:
        xp = namespace(predicted, self.y)
        predicted = xp.asarray(predicted)
        is_broadcast = predicted.shape in ((), (1,)) or self.y.shape == ()
        if not is_broadcast and xp.squeeze(predicted).shape != xp.squeeze(self.y).shape:
            raise ValueError(f"f returns shape {predicted.shape} for ydata of shape {self.y.shape}.")
        misfit = predicted.ravel() - self.y.ravel()
        return self.whitening @ misfit if self.whitening.ndim == 2 else self.whitening * misfit

    def hints(self) -> np.ndarray:
        """Values that a parameter may well have: a place, a width or a rate along x, or a height along y."""
        rng = np.random.default_rng(0)
        heights = self.y.real.ravel()
        is_numbers = isinstance(self.x, np.ndarray) and self.x.size
        places = self.x.real.ravel() if is_numbers else heights
        # A peak is most likely where the data departs most from its usual level.
        departures = (heights - np.median(heights)) ** 2
        is_aligned = len(places) == len(heights) and departures.sum() > 0
        peak_chances = departures / departures.sum() if is_aligned else None
        peak_places = rng.choice(places, _N_HINTS, p=peak_chances)
        widths = (np.ptp(places) or 1.0) * len(places) ** -rng.random(_N_HINTS)
        rises = np.ptp(heights) * rng.uniform(-1.5, 1.5, _N_HINTS)
        any_places = rng.choice(places, _N_HINTS)
        any_heights = rng.choice(heights, _N_HINTS)
        rates = 1 / widths
        return np.concatenate([peak_places, any_places, widths, rates, any_heights, rises])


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


def _require_finite(name: str, values: object) -> None:
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        advice = ""
        if np.isnan(values).any():
            advice = " The input contains nan values: nan_policy='omit' leaves such points out."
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
        invalid = sigma.ravel()[np.argmin(sigma.real > 0)]
        raise ValueError(f"sigma must be real and above 0, but has {invalid}.")
    return 1 / np.broadcast_to(sigma.ravel(), count)


def _is_data_frame(x: object) -> bool:
    return hasattr(x, "columns")


def _read_x(xdata: Any) -> Any:
    """As in SciPy, anything but an array reaches the function as it is."""
    if isinstance(xdata, list | tuple) or (hasattr(xdata, "__array__") and not _is_data_frame(xdata)):
        return _numbers("xdata", xdata)
    return xdata


def _numbers_in(x: Any) -> np.ndarray | None:
    """With the points along the last axis. None if `x` is neither an array nor a data frame."""
    if _is_data_frame(x):
        return x.select_dtypes("number").to_numpy(float, na_value=np.nan).T
    return x if isinstance(x, np.ndarray) else None


def _complete_points(x_numbers: np.ndarray | None, y: np.ndarray) -> np.ndarray:
    """A mask of the points that have no NaN."""
    if y.ndim != 1 or (x_numbers is not None and x_numbers.shape[-1:] != y.shape):
        raise ValueError(
            "nan_policy='omit' needs a vector ydata, and xdata whose last axis has the same length."
        )
    is_missing = np.isnan(y)
    if x_numbers is not None:
        is_missing |= np.isnan(x_numbers).reshape(-1, len(y)).any(axis=0)
    return ~is_missing


def read_data(xdata: Any, ydata: Any, sigma: Any, nan_policy: str | None) -> Data:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in _NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}.")
    x = _read_x(xdata)
    y = _numbers("ydata", ydata)
    if not y.size:
        raise ValueError("ydata must not be empty.")
    sigma = np.ones(()) if sigma is None else _numbers("sigma", sigma)
    if sigma.shape not in ((), (1,), y.shape, (y.size,), (y.size, y.size)):
        raise ValueError(f"sigma has shape {sigma.shape}, but ydata has {y.size} points.")
    x_numbers = _numbers_in(x)

    if nan_policy == "omit":
        keep = _complete_points(x_numbers, y)
        if x_numbers is not None:
            x = x[keep] if _is_data_frame(x) else x[..., keep]
            x_numbers = x_numbers[..., keep]
        y = y[keep]
        if sigma.size > 1:
            sigma = sigma[keep] if sigma.ndim == 1 else sigma[np.ix_(keep, keep)]
    _require_finite("xdata", x_numbers)
    _require_finite("ydata", y)
    return Data(x, y, _whitening(sigma, y.size))


def read_counts(data: Data, sigma: Any) -> np.ndarray:
    """For the Poisson loss."""
    if sigma is not None:
        raise ValueError('loss="poisson" takes no sigma: the variance of a count is its expected value.')
    if np.iscomplexobj(data.y) or (data.y < 0).any():
        raise ValueError(f'loss="poisson" needs counts, but ydata has {data.y.min()}.')
    return data.y.ravel()
