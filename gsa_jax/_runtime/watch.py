"""What the user sees of a run as it goes: the callback's argument and the progress bar."""

import dataclasses
import functools
import math
import sys
import warnings
from typing import Any

from gsa_jax._arrays import PyTree

_QUIET_SECONDS = 2.0
_FRAME_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """What a callback is shown. `x`, `fun` and `violation` belong to the best point so far."""

    step: int
    x: PyTree
    fun: float
    violation: float
    temperature: float
    acceptance_rate: float
    nfev: int
    njev: int
    seconds: float


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@functools.cache
def _load_tqdm() -> Any:
    # In a notebook without widgets, tqdm warns before it falls back to a text bar.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm


class Bar:
    """A tqdm bar that appears at once if asked for, and by default only on a long, watched run."""

    def __init__(self, progress: bool | None) -> None:
        is_watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._due_at = 0.0 if progress else _QUIET_SECONDS if progress is None and is_watched else math.inf
        self._bar: Any = None

    def is_due(self, seconds: float, is_last: bool) -> bool:
        return seconds >= self._due_at or (is_last and self._bar is not None)

    def show(self, snapshot: Snapshot, fraction: float, rate: float) -> None:
        tqdm = _load_tqdm()
        text = f"step {snapshot.step}, best {snapshot.fun:.8g}, T {snapshot.temperature:.2g}, "
        text += f"{tqdm.format_sizeof(rate)} evals/s, {tqdm.format_interval(snapshot.seconds)}"
        text = text.ljust(60)  # So that the bar keeps its width.
        done, layout = min(fraction, 1.0), "{percentage:3.0f}%|{bar}| {desc}"
        if self._bar is None:
            self._bar = tqdm(desc=text, total=1.0, initial=done, bar_format=layout, dynamic_ncols=True)
        self._bar.n = done
        self._bar.set_description_str(text)
        self._due_at = snapshot.seconds + _FRAME_SECONDS

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
