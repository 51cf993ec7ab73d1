"""The three numbers that both methods take: `q_visit`, `q_accept` and `initial_temp`."""

import math
from typing import Any

import numpy as np

from gsa_jax._arrays import AnyArray, check_scalar, namespace


def check_numbers(method: Any) -> None:
    check_scalar("q_visit", method.q_visit, 1, 3, closed=True)
    check_scalar("q_accept", method.q_accept, -math.inf, math.inf)
    check_scalar("initial_temp", method.initial_temp, 0, math.inf)


def has_valid_numbers(method: Any) -> AnyArray:
    """The rules of `check_numbers` as a flag, for traced values, which cannot raise."""
    xp = namespace(method.q_visit, method.q_accept, method.initial_temp)
    q_visit, q_accept, temp = map(xp.asarray, (method.q_visit, method.q_accept, method.initial_temp))
    return (q_visit >= 1) & (q_visit < 3) & xp.isfinite(q_accept) & (temp > 0) & xp.isfinite(temp)


def numbers_as(method: Any, dtype: np.dtype) -> list[AnyArray]:
    numbers = method.q_visit, method.q_accept, method.initial_temp
    return [namespace(number).asarray(number, dtype) for number in numbers]
