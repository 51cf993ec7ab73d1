"""What `minimize` returns."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, check_count, check_scalar, is_array, is_traced
from gsa_jax._core.chains import RADIUS
from gsa_jax._core.count import Count
from gsa_jax._core.status import MESSAGES, Status
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed
from gsa_jax._result import endings, files, table
from gsa_jax._result.minima import distinct_minima
from gsa_jax._result.parts import Candidates, ChainBests, Fit, History, Measured, Minimum, UnpolishedMinimum
from gsa_jax._result.propagation import propagate
from gsa_jax._result.showing import NEXT_LINE, as_table, brief, plain, require_single
from gsa_jax._run.storage import writable_path


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run, as a pytree. Under `vmap` every field gains a leading axis.

    Attributes:
        fun: The lowest feasible value evaluated, which is the value at `x`. With `noisy=True`, the mean of
            evaluations at `x` that had no part in choosing it.
        violation: The largest amount by which `x` breaks a constraint, or 0 if it is feasible.
        chains: Each chain's best, as `.x`, `.fun` and `.violation`. With `Restarts`, also `.converged`.
        history: If asked for: `.best`, `.mean`, `.spread`, `.temperature` and `.acceptance_rate` by step.
        compiled: Whether the objective was compiled, or else called on the host. An old file has None.
    """

    fun: jax.Array
    violation: jax.Array
    chains: ChainBests
    history: History | None
    _x: Packed
    _success: AnyArray
    _status: AnyArray
    _nit: AnyArray
    _nfev: Count
    _njev: Count
    _candidates: Candidates
    _layout: Layout
    _n_agreeing: AnyArray = None  # Rounds at the best value, if the method has any.
    _is_confirmed: AnyArray = None  # The evidence was in when the run ended. An old file may not say.
    _measurement: Measured | None = None
    _aux: Packed | None = None
    _fit: Fit | None = None
    _names: tuple[str, ...] | None = jax.tree.static(default=None)  # Of the parameters of `curve_fit`.
    _notes: tuple[str, ...] = jax.tree.static(default=())  # For the message.
    compiled: bool | None = jax.tree.static(default=None)

    @property
    def x(self) -> PyTree:
        """The best point, in the structure of `x0` or the bounds."""
        return self._x.unpack()

    @property
    def fun_stderr(self) -> jax.Array | None:
        """With `noisy=True`, the standard error of `fun`. It is infinite if Ctrl-C left `x` unmeasured."""
        return None if self._measurement is None else self._measurement.stderr

    @property
    def aux(self) -> PyTree:
        """With `has_aux=True`, what else the function returned at `x`."""
        return None if self._aux is None else self._aux.unpack()

    def _of_fit(self, name: str) -> Fit:
        if self._fit is None:
            raise AttributeError(f"Only a result of least_squares has {name}.")
        return self._fit

    @property
    def residuals(self) -> PyTree:
        """Of a fit: what the function returned at `x`."""
        return self._of_fit("residuals").residuals.unpack()

    @property
    def covariance(self) -> jax.Array:
        """Of a fit: over the searched coordinates, flattened in the order of `jax.tree.leaves`."""
        return self._of_fit("covariance").covariance

    @property
    def stderr(self) -> PyTree:
        """Of a fit: standard errors in the structure of `x`.

        Infinite at a bound, or where the data is silent.
        """
        return table.standard_errors(self._of_fit("stderr"), self._layout)

    @property
    def dof(self) -> Any:
        """Of a fit: the residuals, less the free parameters, plus the equality constraints."""
        return plain(self._of_fit("dof").dof)

    @property
    def reduced_chi_square(self) -> Any:
        """Of a fit: `fun` over `dof`. With residuals in units of their errors, a good fit has about 1."""
        dof = self._of_fit("reduced_chi_square").dof
        with np.errstate(all="ignore"):
            return plain(self.fun / dof if is_traced(self.fun) else np.divide(self.fun, np.asarray(dof)))

    @property
    def intervals(self) -> tuple[PyTree, PyTree] | None:
        """Of a fit that was given `intervals`: the lower and the upper ends, each in the structure of `x`."""
        ends = self._of_fit("intervals").intervals
        if ends is None:
            return None
        return self._layout.unflatten(ends[..., 0, :]), self._layout.unflatten(ends[..., 1, :])

    def propagate(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """Of a fit: the value of `function(x)` and its standard error, to first order.

        The function may be in JAX, NumPy or plain Python, and may return a number, a curve or a pytree.
        """
        fit = self._of_fit("propagate()")
        if np.ndim(self.fun):
            return jax.jit(jax.vmap(lambda one: one.propagate(function)))(self)
        x = self._layout.flatten(self.x).astype(fit.covariance.dtype)
        with jax.enable_x64(True) if x.dtype == np.float64 else contextlib.nullcontext():
            return propagate(function, self._layout, x, fit._replace(residuals=None))

    @property
    def success(self) -> Any:
        """Whether a finite, feasible point was found, and any `target` was reached."""
        return plain(self._success)

    @property
    def status(self) -> Any:
        """A `Status`. Under a trace or for a batch, an integer array that compares equal to one."""
        code = plain(self._status)
        return Status(code) if isinstance(code, int) else code

    @property
    def message(self) -> str:
        """The status in words. For a batch, how many runs ended each way."""
        if is_traced(self._status):
            return "Not known until the program has run."
        if np.ndim(self._status):
            return endings.of_batch(np.asarray(self._status), self._is_unconfirmed())
        return " ".join([self._ending(), *self._notes, *self._doubts()])

    def _doubts(self, *, with_equals: bool = True) -> list[str]:
        """The reasons to doubt a fit. Unless `with_equals`, only a lower minimum counts as a rival."""
        if self._fit is None or not self.success:
            return []
        # Rivals are polished minima, so of the chains only the best is needed.
        candidates = self._with_all_minima()
        leader = np.lexsort((candidates.chains.fun, candidates.chains.violation))[:1]
        best = jax.tree.map(lambda field: field[leader], candidates.chains)
        minima = distinct_minima(candidates._replace(chains=best), RADIUS)

        labels = self._labels()
        x = self._layout.flatten(self.x)
        doubts = table.doubts(self._fit, labels)
        rival = table.rival(self._fit, labels, x, float(self.fun), minima, with_equals=with_equals)
        return doubts if rival is None else [*doubts, rival]

    def _labels(self) -> Sequence[str]:
        return self._names or table.names(self._layout)

    def _is_unconfirmed(self) -> AnyArray:
        """Whether a success rests on too little evidence. One that reached its target needs none."""
        if self._is_confirmed is None:
            return np.False_
        is_cut_short = np.isin(self._status, endings.CUT_SHORT)
        is_confirmed = np.asarray(self._is_confirmed)
        if self.chains.converged is not None:  # Restarts make no attempt to beat their best value.
            is_confirmed = np.asarray(self._n_agreeing) > 1
        return is_cut_short & np.asarray(self._success) & ~is_confirmed

    def _ending_of_restarts(self) -> str:
        converged = np.asarray(self.chains.converged)
        leader = np.lexsort((np.asarray(self.chains.fun), np.asarray(self.chains.violation)))[0]
        return endings.of_restarts(
            self.status, converged, is_best_converged=converged[leader], n_agreeing=plain(self._n_agreeing)
        )

    def _with_all_minima(self) -> Candidates:
        """With `Restarts`, every chain that has converged is a minimum."""
        candidates = jax.device_get(self._candidates)
        if self.chains.converged is None:
            return candidates
        converged = np.asarray(self.chains.converged)
        minima = jax.tree.map(
            lambda chains, others: np.concatenate([chains[converged], others]),
            candidates.chains,
            candidates.minima,
        )
        return candidates._replace(minima=minima)

    def _ending(self) -> str:
        if self.status == Status.CONVERGED:
            return f"{self._n_agreeing} independent restarts agreed on the best value, and none beat it."
        if self._measurement is not None:
            _, n_values, n_undefined = self._measurement
            measured = endings.measured(int(n_values), int(n_undefined))
            is_undefined = self.status == Status.NOT_FINITE and n_undefined > 0
            return measured if is_undefined else f"{MESSAGES[self.status]} {measured}"
        if self.chains.converged is not None and self.success and self.status in endings.CUT_SHORT:
            return self._ending_of_restarts()
        if self._is_unconfirmed():
            return endings.unconfirmed(self.status, plain(self._n_agreeing))
        if self.status == Status.INFEASIBLE and self.fun == math.inf:
            return "No point was both feasible and finite. Check fun for NaN, as at x, and the constraints."
        if not self.success and self.status < Status.CALLBACK:
            return f"{MESSAGES[self.status]} The target was not reached."
        return MESSAGES[self.status]

    @property
    def nit(self) -> Any:
        """The number of steps completed."""
        return plain(self._nit)

    @property
    def nfev(self) -> Any:
        """The number of evaluations, with or without gradient."""
        return self._nfev.exact()

    @property
    def njev(self) -> Any:
        """How many of the evaluations came with a gradient."""
        return self._njev.exact()

    def minima(self, limit: int | None = None, *, radius: float = RADIUS) -> list[Minimum]:
        """The distinct local minima, best first, each with `.x`, `.fun` and the `.count` of chains.

        Each is where a polish ended. The best point is listed if it is feasible and below +inf, and if no
        polish ended anywhere, so is each group of chains. Such entries have `.polished` false.

        Args:
            limit: List at most this many.
            radius: Points within this fraction of the box, in every coordinate, count as one.
        """
        self._require_single("minima()")
        check_scalar("radius", radius, 0, math.inf, closed=True)
        if self._measurement is not None:  # No other point's value has been measured.
            return [UnpolishedMinimum(self.x, float(self.fun), 1)]
        minima = []
        for found in distinct_minima(self._with_all_minima(), radius, check_count("limit", limit)):
            kind = Minimum if found.is_polished else UnpolishedMinimum
            minima.append(kind(self._layout.unflatten(found.values), found.fun, found.n_chains))
        return minima

    def _require_single(self, what: str) -> None:
        require_single(what, self, self.fun)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that holds no pickle, replacing any file there in one step."""
        if is_traced(self):
            self._require_single("save()")
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        files.save(writable_path("path", path), fields)

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: PyTree = None) -> "Result":
        """Read a saved result.

        Args:
            path: The file.
            like: A point of the same structure. Needed only if `x` held anything other than arrays, plain
                values, dicts, lists and tuples, as a model does.
        """
        return cls(**files.load(Path(path).expanduser(), like))

    def _shown(self) -> dict[str, object]:
        """The rows of the repr, by name."""
        rows = {
            "message": self.message,
            "success": brief(self.success),
            "status": self.status,
            "fun": plain(self.fun),
            "x": brief(self.x),
        }
        if is_traced(self):
            return rows

        if np.ndim(self.fun):
            rows["status"] = brief(self.status)
            rows["fun"] = brief(self.fun)
        else:
            rows["fun"] = str(np.asarray(self.fun)[()])  # With only the digits that its dtype has.
            if self.fun_stderr is not None:
                rows["fun"] += f" +- {float(self.fun_stderr):.2g}"
            if self._fit is not None:
                lines = table.rows(self._fit, self._labels(), self._layout.flatten(self.x), float(self.fun))
                rows["x"] = NEXT_LINE.join(lines)
        if np.any(self.violation):
            rows["violation"] = brief(self.violation)
        rows["nit"] = brief(self.nit)
        rows["nfev"] = brief(self.nfev)
        rows["njev"] = brief(self.njev)
        if self.compiled is not None:
            rows["compiled"] = self.compiled
        return rows

    def __repr__(self) -> str:
        if not is_array(self.fun):
            return f"Result(fun={self.fun!r}, ...)"  # A tree map put something else in the leaves.
        return as_table(self._shown())
