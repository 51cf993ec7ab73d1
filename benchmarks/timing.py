"""Timing one call."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(run: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds until its outcome is ready, and the outcome."""
    began = time.perf_counter()
    outcome = jax.block_until_ready(run(*arguments, **options))
    return time.perf_counter() - began, outcome


def seconds(run: Callable[[], object]) -> float:
    return timed(run)[0]
