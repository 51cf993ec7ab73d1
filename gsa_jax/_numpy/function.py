"""`from_numpy`: a NumPy function that JAX can trace."""

import dataclasses
import gc
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from gsa_jax._arrays import PyTree, is_traced, is_tracer
from gsa_jax._numpy.array import unwrap, wrap
from gsa_jax._numpy.branches import with_branches
from gsa_jax._numpy.calls import canonical
from gsa_jax._numpy.recording import Recording, Refusal, refusal_for
from gsa_jax._numpy.sandbox import Sandbox
from gsa_jax._problem.fingerprint import fingerprint
from gsa_jax._problem.packing import pack
from gsa_jax._problem.pitfalls import UntraceableError


class NumPyError(UntraceableError):
    def __init__(self, name: str, reason: str, *, is_certain: bool = True) -> None:
        """`reason` completes "it ...". Unless that `is_certain`, the function may fail on any input."""
        super().__init__(
            f"JAX cannot trace {name}: it {reason}\nWrite that with NumPy's or jax.numpy's functions of "
            "whole arrays (where for branches), or pass gsa_jax.host_function(f) in its place."
        )
        self.reason = reason
        self.is_certain = is_certain

    def __reduce__(self) -> tuple:
        return UntraceableError, self.args


class _Trace(NamedTuple):
    program: ClosedJaxpr  # It has no inputs: the arguments are among its constants.
    structure: PyTreeDef  # Of the packed output.
    recording: Recording


def _traced_input(leaf: jax.Array) -> Any:
    """NumPy code expects NumPy's own integers."""
    return wrap(leaf.astype(canonical(int)) if leaf.dtype.kind == "i" else leaf)


def call_in(sandbox: Sandbox, function: Callable[..., Any], args: tuple, keywords: dict[str, Any]) -> PyTree:
    """The output of the sandbox's copy of the function, with a `Value` for each array that it made."""

    def leaf_as_input(leaf: Any) -> Any:
        return _traced_input(leaf) if is_tracer(leaf) else sandbox.copy(leaf)

    def as_input(given: PyTree) -> PyTree:
        return jax.tree.map(leaf_as_input, given) if is_traced(given) else sandbox.copy(given)

    named = {name: as_input(value) for name, value in keywords.items()}
    # NumPy's products keep all their digits, and by default a GPU's do not.
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        return sandbox.copy(function)(*map(as_input, args), **named)


def _trace(sandbox: Sandbox, function: Callable[..., Any], args: tuple, keywords: dict[str, Any]) -> _Trace:
    recordings = []

    def call() -> PyTree:
        return jax.tree.map(unwrap, unwrap(call_in(sandbox, function, args, keywords)))

    def whole() -> PyTree:
        output, recording = with_branches(call)
        recordings.append(recording)
        return pack(output)

    program, shapes = jax.make_jaxpr(whole, return_shape=True)()
    return _Trace(program, jax.tree.structure(shapes), recordings[0])


def _check_repeats(first: _Trace, second: _Trace) -> None:
    """A compiled program does the same in every call, and leaves nothing behind."""
    if first.structure != second.structure or fingerprint(first.program) != fingerprint(second.program):
        raise Refusal("changes from call to call, as with random numbers or a value kept from the last call.")
    if first.recording.has_survivors:
        gc.collect()  # The values may be held only by a reference cycle.
    if first.recording.has_survivors:
        raise Refusal("keeps a log of its points or values, which a compiled program cannot add to.")


def _as_numpy(given: PyTree) -> PyTree:
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)):
        return given
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if isinstance(leaf, jax.Array) else leaf, given)


@dataclasses.dataclass(frozen=True, eq=False)
class NumPyFunction:
    function: Callable[..., Any]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if not is_traced(args, keywords):
            return self.function(*map(_as_numpy, args), **_as_numpy(keywords))

        name = getattr(self.function, "__name__", "the function")
        sandbox = Sandbox()
        try:
            first = _trace(sandbox, self.function, args, keywords)
            second = _trace(sandbox, self.function, args, keywords)
            _check_repeats(first, second)
        except Refusal as refusal:
            raise NumPyError(name, str(refusal)) from None
        except Exception as error:
            raise NumPyError(name, str(refusal_for(error)), is_certain=False) from error
        outputs = jax.core.eval_jaxpr(first.program.jaxpr, first.program.consts)
        return jax.tree.unflatten(first.structure, outputs).unpack()


def from_numpy(f: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that is written in NumPy into one that JAX can trace, compile and differentiate.

    `minimize`, `least_squares` and `curve_fit` do this by themselves. Call it for `dual_annealing`, or to use
    the function in JAX code of your own. On ordinary arrays the result calls `f` itself.

    Raises:
        TypeError: When it is traced, if `f` does something that cannot be compiled. It names the line.

    >>> slope = jax.grad(gsa.from_numpy(lambda x: np.linalg.norm(np.array([x[0], 2 * x[1]]))))
    >>> print(slope(jnp.array([3.0, 2.0])))
    [0.6 1.6]
    """
    if not callable(f):
        raise TypeError(f"f must be callable, got {f!r}.")
    return f if isinstance(f, NumPyFunction) else NumPyFunction(f)
