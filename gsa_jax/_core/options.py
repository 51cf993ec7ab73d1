"""The keywords that every entry point shares with `minimize`, which describes them. They are checked once."""

import abc
import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_count, check_scalar, check_signature, is_traced


class Method(abc.ABC):
    """What a user gives as `method`: a frozen dataclass of settings."""

    @abc.abstractmethod
    def _solver(self, job: Any, tuning: Any) -> Any:
        """The `Solver` for a `Job` on a box: the method's kernels, composed."""

    @property
    def _is_valid(self) -> AnyArray:
        """Whether its traced settings are in range. Known ones that are not raise an error."""
        return np.True_


LIMITS = "n_steps", "target", "max_evals", "max_time", "patience"


class Options(NamedTuple):
    x0: PyTree = None
    starts: PyTree = None
    key: Any = 0
    method: Method | None = None
    n_chains: int | None = None
    n_steps: int | None = None
    target: Any = None
    max_evals: int | None = None
    max_time: float | None = None
    patience: int | None = None
    polish: Any = True
    constraints: Any = None
    move: Callable[..., PyTree] | None = None
    history: bool = False
    callback: Callable[[Any], Any] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: Any = None
    noisy: bool = False

    @property
    def limits(self) -> set[str]:
        """The names of the stopping rules that were given."""
        return {name for name in LIMITS if getattr(self, name) is not None}

    @property
    def budget(self) -> int:
        """`max_evals`, or more than any run can spend."""
        return self.max_evals or 2**62

    @property
    def has_fixed_length(self) -> bool:
        return self.limits <= {"n_steps"}

    @property
    def may_end_early(self) -> bool:
        """Whether a search that goes well ends the run."""
        return not self.limits or "target" in self.limits


def is_optimizer(value: object) -> bool:
    """Whether it has the form of an optax optimizer."""
    return hasattr(value, "init") and hasattr(value, "update")


def check_method(method: object) -> None:
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be gsa_jax.Population(...), GSA(...) or Restarts(...), got {method!r}.")


def _check_choices(options: Options) -> None:
    check_method(options.method)
    if options.callback is not None:
        form = "callback(state), where state has x, fun, step and more"
        check_signature("callback", options.callback, n_arguments=1, form=form)
    for name in "history", "progress", "noisy":
        flag = getattr(options, name)
        if not isinstance(flag, bool | np.bool | None):
            raise TypeError(f"{name} must be True or False, got {flag!r}.")
    if not isinstance(options.polish, bool | np.bool) and not is_optimizer(options.polish):
        raise TypeError(
            "polish must be True, False or an optax optimizer such as optax.adam(1e-2), "
            f"got {options.polish!r}."
        )


def _read_max_time(max_time: Any) -> float | None:
    if is_traced(max_time):
        raise TypeError("max_time needs the host's clock, so it cannot be traced.")
    if max_time is None or max_time == math.inf:
        return None
    check_scalar("max_time", max_time, 0, math.inf)
    return float(max_time)


def read_options(caller: str, /, **given: Any) -> Options:
    """Counts become ints, and a limit of infinity becomes None."""
    if unknown := given.keys() - Options._fields:
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
    options = Options(**given)
    _check_choices(options)
    if options.target is not None:
        check_scalar("target", options.target, -math.inf, math.inf, closed=True)
    has_endless_evals = np.isscalar(options.max_evals) and options.max_evals == math.inf
    return options._replace(
        n_chains=check_count("n_chains", options.n_chains),
        n_steps=check_count("n_steps", options.n_steps),
        max_evals=None if has_endless_evals else check_count("max_evals", options.max_evals),
        max_time=_read_max_time(options.max_time),
        patience=check_count("patience", options.patience),
        history=bool(options.history),
        noisy=bool(options.noisy),
    )
