"""Calling compiled programs side by side. They release the interpreter's lock, so threads use every core."""

import concurrent.futures
from collections.abc import Callable, Iterable
from typing import TypeVar

from gsa_jax._settings import applied, current_settings

Item = TypeVar("Item")
Output = TypeVar("Output")

_POLL_SECONDS = 0.05  # On some systems, a wait with no limit cannot be interrupted.


def wait_for(futures: list[concurrent.futures.Future]) -> None:
    while concurrent.futures.wait(futures, timeout=_POLL_SECONDS).not_done:
        pass


class Threads:
    """A pool whose tasks run under the JAX settings of the thread that made it. Settings are per thread."""

    def __init__(self, count: int) -> None:
        self._settings = current_settings()
        self._pool = concurrent.futures.ThreadPoolExecutor(count, thread_name_prefix="gsa_jax")

    def start(
        self, task: Callable[[Item], Output], items: Iterable[Item]
    ) -> list[concurrent.futures.Future[Output]]:
        def with_settings(item: Item) -> Output:
            with applied(self._settings):
                return task(item)

        return [self._pool.submit(with_settings, item) for item in items]

    def close(self) -> None:
        """Drop the tasks that have not begun, and do not wait for the others."""
        self._pool.shutdown(wait=False, cancel_futures=True)
