"""The keywords that every entry point shares with `minimize`, which describes them."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._run.watch import Snapshot, check_callback


def check_method(method: object) -> None:
    if not isinstance(method, GSA | Population | None):
        raise TypeError(f"method must be gsa_jax.Population(...) or gsa_jax.GSA(...), got {method!r}.")


class Options(NamedTuple):
    x0: PyTree = None
    starts: PyTree = None
    key: Any = 0
    method: Population | GSA | None = None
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
    callback: Callable[[Snapshot], Any] | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    devices: Any = None

    @classmethod
    def read(cls, caller: str, given: dict[str, Any]) -> "Options":
        if unknown := given.keys() - cls._fields:
            raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
        return cls(**given)

    def check(self) -> None:
        check_method(self.method)
        if self.callback is not None:
            check_callback(self.callback)
        for name in "history", "progress":
            flag = getattr(self, name)
            if not isinstance(flag, bool | np.bool | None):
                raise TypeError(f"{name} must be True or False, got {flag!r}.")
        is_optimizer = hasattr(self.polish, "init") and hasattr(self.polish, "update")
        if not isinstance(self.polish, bool | np.bool) and not is_optimizer:
            raise TypeError(
                "polish must be True, False or an optax optimizer such as optax.adam(1e-2), "
                f"got {self.polish!r}."
            )
