"""Timing one call, and the seeds that are measured on."""

import time
from collections.abc import Callable
from typing import TypeVar

import jax

Outcome = TypeVar("Outcome")

FIRST_SEED = 1000  # The defaults were tuned on seeds below 100.


def timed(run: Callable[..., Outcome], *arguments: object, **options: object) -> tuple[float, Outcome]:
    """The seconds until its outcome is ready, and the outcome."""
    began = time.perf_counter()
    outcome = jax.block_until_ready(run(*arguments, **options))
    return time.perf_counter() - began, outcome


def seconds(run: Callable[[], object]) -> float:
    return timed(run)[0]
