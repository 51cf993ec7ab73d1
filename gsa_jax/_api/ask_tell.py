"""The host loop, for users who evaluate the points themselves."""

import time
from typing import Any

import jax
import numpy as np

from gsa_jax._api.solve import set_up
from gsa_jax._arrays import PyTree
from gsa_jax._core.options import Options, read_options
from gsa_jax._core.status import Status
from gsa_jax._host.function import as_rows, host_function, unwrapped_stop
from gsa_jax._host.session import Session
from gsa_jax._problem.source import Objective
from gsa_jax._result.build import build_result
from gsa_jax._result.result import Result
from gsa_jax._run.driver import State
from gsa_jax._run.storage import Arrays
from gsa_jax._settings import current_settings


def _told_instead(x: PyTree) -> float:
    """Stands in for the objective, whose values come through `tell`."""
    raise AssertionError("AskTell has no function.")


def _listed(given: Any) -> Any:
    """An iterator becomes a list, since it can be read only once."""
    return list(given) if hasattr(given, "__next__") else given


def _unwatched(options: Options, n_chains: int) -> Options:
    """The options for a copy of a run, which must not show, save or call anything again.

    A callback affects where the run pauses, so one that does nothing takes its place.
    """
    callback = None if options.callback is None else lambda _: False
    return options._replace(callback=callback, progress=False, checkpoint=None, n_chains=n_chains)


class AskTell:
    """`minimize` for a function that runs elsewhere. It takes the same options, less `args` and `has_aux`.

    It can be pickled between any two calls, if its options can. To keep a run across releases, use
    `checkpoint`.

    >>> search = gsa.AskTell([(-2, 2)] * 2, max_evals=200)
    >>> while not search.done:
    ...     search.tell([(x - 1) ** 2 + (y + 1) ** 2 for x, y in search.ask()])
    >>> print(search.result().fun < 1e-8)
    True
    """

    def __init__(self, bounds: Any = None, **options: Any) -> None:
        self._bounds = _listed(bounds)
        self._options = read_options("AskTell", **options)
        self._x64 = current_settings()["enable_x64"]
        self._begin(self._options, state=None, remembered={}, told=[])

    def _begin(
        self, options: Options, state: State | None, remembered: Arrays, told: list[np.ndarray]
    ) -> None:
        """Start afresh, or from the state between two steps and the values told since."""
        with jax.enable_x64(self._x64):
            job = set_up(Objective(host_function(_told_instead)), self._bounds, options)
            if job.checkpoint is not None:
                self._options = self._options._replace(checkpoint=job.checkpoint.path)
            self._session = Session(job, state=state, remembered=remembered, stage_seconds=0, can_probe=False)
        self._state = self._session.driver.state
        self._told: list[np.ndarray] = []
        for table in told:
            self._answer(table)

    def _answer(self, table: np.ndarray) -> None:
        self._session.answer(table)
        self._told.append(table)
        if not self.done and self._session.driver.state is not self._state:
            self._state = self._session.driver.state
            self._told = []

    @property
    def done(self) -> bool:
        """Whether a stopping rule has ended the search."""
        return self._session.request is None

    def _require_running(self, name: str) -> None:
        if self.done:
            raise RuntimeError(f"The search is done, so there is nothing to {name}. Call result().")

    def ask(self) -> PyTree:
        """The points to evaluate next, in NumPy, along a leading axis.

        Until `tell`, it gives the same ones.
        """
        self._require_running("ask")
        return self._session.job.task.space.layout.unflatten(self._session.points)

    def tell(self, values: Any) -> None:
        """The value at each point of the last `ask`, in order. NaN marks one that failed."""
        self._require_running("tell")
        points = self._session.points
        values = _listed(values)
        if np.size(values) != len(points):
            raise ValueError(
                f"tell needs one value for each of the {len(points)} points, got {np.size(values)}."
            )
        with unwrapped_stop():
            rows = as_rows("The function", values, len(points), ()).astype(float)
            self._answer(self._session.outputs(points, rows))

    def _interrupted_copy(self) -> "AskTell":
        """A copy that has been ended where this search stands."""
        if self._state.run.step < 0 and not self._told:
            raise RuntimeError("There is no result before the first tell.")
        saved = self.__getstate__()
        saved["options"] = _unwatched(self._options, n_chains=self._session.job.solver.width)
        copy = object.__new__(AskTell)
        copy.__setstate__(saved)
        copy._session.driver.halted = Status.INTERRUPTED
        no_values = np.zeros((0, 1))
        while not copy.done:
            copy._session.answer(no_values)
        return copy

    def result(self) -> Result:
        """The outcome. Before the search is done it is the best so far, and the search can go on."""
        search = self if self.done else self._interrupted_copy()
        with jax.enable_x64(self._x64):
            assert search._session.finished is not None
            return build_result(search._session.job, search._session.finished)

    def __getstate__(self) -> dict[str, Any]:
        run = self._state.run
        session = self._session
        gathered_run = run._replace(blocks=session.engine.gather(run.blocks))
        state = self._state._replace(run=gathered_run)
        seconds = time.monotonic() - session.driver.began
        return {
            "bounds": self._bounds,
            "options": self._options,
            "x64": self._x64,
            "state": state,
            "remembered": session.engine.remembered(run),
            "told": list(self._told),
            "seconds": seconds,
            "finished": session.finished,
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._bounds = saved["bounds"]
        self._options = saved["options"]
        self._x64 = saved["x64"]
        state = saved["state"]
        if saved["finished"] is None:
            self._begin(self._options, state, saved["remembered"], saved["told"])
            self._session.driver.began = time.monotonic() - saved["seconds"]
        else:
            options = _unwatched(self._options, n_chains=saved["finished"].blocks.best.score.value.size)
            self._begin(options, state, saved["remembered"], told=[])
            self._session.request = None
            self._session.finished = saved["finished"]
