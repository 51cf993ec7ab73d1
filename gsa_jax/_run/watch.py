"""What the user sees of a run as it goes: the callback's argument and the progress bar."""

import contextlib
import dataclasses
import functools
import math
import sys
import warnings
from typing import Any

from gsa_jax._arrays import PyTree

_QUIET_SECONDS = 2.0  # Before a bar that was not asked for appears.
_FRAME_SECONDS = 0.1  # Between drawings of a bar.
# The gap between lines in a log is the run's age, within these limits.
_SHORTEST_LOG_SECONDS = 5
_LONGEST_LOG_SECONDS = 60
_TEXT_WIDTH = 60  # The text is padded to this, so that the bar keeps its width.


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


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):
        return False


def _describe(snapshot: Snapshot, rate: float) -> str:
    tqdm = _load_tqdm()
    parts = [f"step {snapshot.step}", f"best {snapshot.fun:.8g}"]
    if math.isfinite(snapshot.temperature):
        parts.append(f"T {snapshot.temperature:.2g}")
    parts.append(f"{tqdm.format_sizeof(rate)} evals/s")
    parts.append(tqdm.format_interval(snapshot.seconds))
    return ", ".join(parts)


class Bar:
    """Progress that appears at once if asked for, and by default only on a long, watched run.

    A terminal or notebook gets a tqdm bar, and a log a line now and then. If writing fails, it is dropped.
    """

    def __init__(self, progress: bool | None) -> None:
        self._is_live = _in_notebook() or _is_terminal()
        if progress:
            self._due_at = 0.0
        elif progress is None and self._is_live:
            self._due_at = _QUIET_SECONDS
        else:
            self._due_at = math.inf
        self._bar: Any = None
        self._has_shown = False

    def is_due(self, seconds: float, is_last: bool) -> bool:
        return seconds >= self._due_at or (is_last and self._has_shown)

    def show(self, snapshot: Snapshot, fraction: float, rate: float) -> None:
        done = min(max(fraction, 0.0), 1.0)
        text = _describe(snapshot, rate)
        if self._is_live:
            pause = _FRAME_SECONDS
        else:
            pause = min(max(snapshot.seconds, _SHORTEST_LOG_SECONDS), _LONGEST_LOG_SECONDS)
        self._due_at = snapshot.seconds + pause
        self._has_shown = True
        try:
            if self._is_live:
                self._draw(text.ljust(_TEXT_WIDTH), done)
            else:
                sys.stderr.write(f"{done:4.0%} {text}\n")
                sys.stderr.flush()
        except Exception:
            self._due_at = math.inf
            self._has_shown = False

    def _draw(self, text: str, done: float) -> None:
        if self._bar is None:
            tqdm = _load_tqdm()
            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(desc=text, total=1.0, initial=done, bar_format=layout, dynamic_ncols=True)
        self._bar.n = done
        self._bar.set_description_str(text, refresh=False)
        self._bar.refresh(nolock=True)  # tqdm would keep its lock after a failed write.

    def close(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(Exception):
                self._bar.close()
