"""The user's stopping rules, checked."""

import math
from typing import Any, NamedTuple

import numpy as np

from gsa_jax._arrays import AnyArray, check_count, check_scalar, is_traced


class Limits(NamedTuple):
    n_steps: int | None = None
    target: AnyArray | None = None
    max_evals: int | None = None
    max_time: float | None = None
    patience: int | None = None

    @property
    def are_absent(self) -> bool:
        return all(rule is None for rule in self)

    @property
    def identity(self) -> dict[str, Any]:
        """What a checkpoint records of them, in JSON. `max_time` is left out: it holds for each call."""
        target = None if self.target is None else float(self.target)
        rules = self._replace(target=target)._asdict()
        del rules["max_time"]
        return rules

    @property
    def fix_the_length(self) -> bool:
        """Whether no rule is given but, perhaps, `n_steps`."""
        return self._replace(n_steps=None).are_absent

    @property
    def may_end_early(self) -> bool:
        """Whether a search that goes well ends the run."""
        return self.are_absent or self.target is not None


def read_limits(*, n_steps: Any, target: Any, max_evals: Any, max_time: Any, patience: Any) -> Limits:
    if target is not None:
        check_scalar("target", target, -math.inf, math.inf, closed=True)
    if is_traced(max_time):
        raise TypeError("max_time needs the host's clock, so it cannot be traced.")
    has_time_limit = max_time is not None and max_time != math.inf
    if has_time_limit:
        check_scalar("max_time", max_time, 0, math.inf)
    has_endless_evals = np.isscalar(max_evals) and max_evals == math.inf
    return Limits(
        n_steps=check_count("n_steps", n_steps),
        target=target,
        max_evals=None if has_endless_evals else check_count("max_evals", max_evals),
        max_time=float(max_time) if has_time_limit else None,
        patience=check_count("patience", patience),
    )
