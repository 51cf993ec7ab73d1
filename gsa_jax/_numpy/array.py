"""What NumPy code holds in place of its arrays while it is traced.

These answer NumPy's two dispatch protocols. NumPy computes whatever is known, and JAX whatever depends on the
input. Views share their `Storage`, so a write is seen wherever NumPy would show it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from gsa_jax._arrays import AnyArray, is_traced, is_tracer
from gsa_jax._numpy.calls import DESCRIBING, METHODS, REARRANGING, as_array, canonical, map_nested, name_of
from gsa_jax._numpy.counterparts import Function, counterpart
from gsa_jax._numpy.indices import entries_at, with_entries
from gsa_jax._numpy.labels import Labels, for_series, labels_after, refuse_labels
from gsa_jax._numpy.recording import record_value, refuse
from gsa_jax._numpy.storage import Storage


class Value(np.lib.mixins.NDArrayOperatorsMixin):
    __pandas_priority__ = 5000  # Above a DataFrame's, so that pandas leaves the arithmetic to us.

    shape: tuple[int, ...]
    dtype: np.dtype
    labels: Labels = None  # If pandas would have made it a Series.

    @property
    def content(self) -> AnyArray:
        """A tracer, or a NumPy array if it is known."""
        raise NotImplementedError

    def _known(self, construct: str) -> np.ndarray:
        """The content, which must not depend on x. If it does, the refusal names `construct`."""
        if is_tracer(self.content):
            refuse(f"{construct} a value that depends on x")
        return self.content

    def __bool__(self) -> bool:
        return bool(self._known("has a Python `if`, `while`, `and` or `or` on"))

    def __float__(self) -> float:
        return float(self._known("calls float() or a `math` function on"))

    def __complex__(self) -> complex:
        return complex(self._known("calls complex() or a `cmath` function on"))

    def __int__(self) -> int:
        return int(self._known("calls int() on"))

    def __index__(self) -> int:
        return self._known("takes a count, or an index into a list, from").__index__()

    def __format__(self, spec: str) -> str:
        return format(self._known("prints or formats"), spec)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __round__(self, digits: int = 0) -> Any:
        return apply(np.round, self, digits)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.content)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **keywords)

    def __array_function__(self, function: Function, types: object, args: tuple, keywords: dict) -> Any:
        return apply(function, *args, **keywords)

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.exp calls item.exp().
        is_ufunc = isinstance(vars(np).get(name), np.ufunc)
        if name in ("std", "var") and self.labels is not None:
            return functools.partial(apply, getattr(np, name), self, ddof=1)
        if name in METHODS or (is_ufunc and not self.shape):
            return functools.partial(apply, getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        self._known(f"uses .{name} of")
        return getattr(unwrap(self), name)

    def __getitem__(self, index: Any) -> Any:
        return wrap(self.content[unwrap(index)])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Any:
        return apply(np.transpose, self)

    @property
    def real(self) -> Any:
        return self._complex_part(self.content.real) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> Any:
        return self._complex_part(self.content.imag)

    def _complex_part(self, content: AnyArray) -> Any:
        return wrap(content)

    def reshape(self, *shape: Any, order: str = "C") -> Any:
        return apply(np.reshape, self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: Any) -> Any:
        if len(axes) == 1:
            return apply(np.transpose, self, axes[0])
        return apply(np.transpose, self, axes or None)

    def flatten(self, order: str = "C") -> Any:
        return self.ravel(order).copy()

    def copy(self, order: str = "C") -> Any:
        content = self.content
        return _labelled(wrap(content if is_tracer(content) else content.copy()), self.labels)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: dict) -> Any:
        return self.copy()

    def astype(self, dtype: DTypeLike, *, copy: bool | None = True) -> Any:
        content = self.content
        wanted = canonical(dtype) if is_tracer(content) else np.dtype(dtype)
        if wanted == content.dtype and not copy:
            return self
        return _labelled(wrap(content.astype(wanted)), self.labels)

    def item(self, *index: int) -> Any:
        if not is_tracer(self.content):
            return self.content.item(*index)
        if not index:
            return self.reshape(())
        return self[index] if len(index) > 1 else self.ravel()[index]

    def tolist(self) -> Any:
        return self


class Scalar(Value):
    """A traced number. As in NumPy, `total += term` gives a new one."""

    shape = ()

    def __init__(self, content: jax.Array) -> None:
        self._content = content
        self.dtype = content.dtype

    @property
    def content(self) -> jax.Array:
        return self._content

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("'numpy.float64' object is not iterable")


class Array(Value):
    def __init__(self, storage: Storage, content: AnyArray | None, cells: np.ndarray | None = None) -> None:
        """All of a new storage, or a view of its `cells`. A `content` of None is read on first use."""
        self._storage = storage
        self._content: AnyArray = content
        self._version = None if content is None else storage.version
        if cells is not None:
            self._cells = cells
        shaped: AnyArray = content if cells is None else cells
        self.shape = shaped.shape
        self.dtype = storage.dtype

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        """Where each entry lies in the storage. NumPy's work on these tells a view from a copy."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def content(self) -> AnyArray:
        if self._version != self._storage.version:
            self._content = self._storage.read(self._cells)
            self._version = self._storage.version
        return self._content

    def _at_cells(self, cells: np.ndarray, content: AnyArray | None) -> Any:
        """A view if NumPy made `cells` as a view of this array's cells, and otherwise a copy."""
        if cells.ndim and np.may_share_memory(cells, self._cells):
            view = Array(self._storage, content, cells)
            if is_tracer(content):
                record_value(view)
            return view
        if content is None:
            content = self._storage.read(cells)
        return wrap(content if is_tracer(content) else np.array(content)[()])

    def rearranged(self, in_numpy: Callable[[np.ndarray], Any], in_jax: Callable[[jax.Array], Any]) -> Any:
        """The entries that a function picks from this array. It is given in a NumPy and a JAX version."""
        cells = in_numpy(self._cells)
        if isinstance(cells, list):
            return [self._at_cells(part, content=None) for part in cells]
        if self._version != self._storage.version:
            # Reading the whole array after each write would make a loop quadratic.
            return self._at_cells(np.asarray(cells), content=None)
        pick = in_jax if is_tracer(self._content) else in_numpy
        return self._at_cells(np.asarray(cells), pick(self._content))

    def _index(self, given: Any) -> tuple:
        if self.labels is not None and given is not Ellipsis:
            refuse_labels("indexes a Series")
        return as_index(given)

    def __getitem__(self, index: Any) -> Any:
        index = self._index(index)
        if is_traced(index):
            return wrap(entries_at(self.content, index))
        return self.rearranged(lambda array: array[index], lambda array: array[index])

    def __setitem__(self, index: Any, given: Any) -> None:
        if not (self._storage.is_writable and self._cells.flags.writeable):
            refuse("writes into an array that it did not make, or that is read-only")
        index = self._index(index)
        new = as_array(unwrap(given))
        if is_traced(index):
            new = with_entries(jnp.asarray(self.content), index, new)
            index = ()
        cells = np.asarray(self._cells[index])
        while new.ndim > cells.ndim and len(new) == 1:
            new = new[0]
        piece: AnyArray
        if not is_tracer(new):
            piece = np.broadcast_to(new.astype(self.dtype), cells.shape)
        elif new.shape == cells.shape:
            piece = new.astype(canonical(self.dtype))
        else:
            piece = jnp.broadcast_to(new.astype(canonical(self.dtype)), cells.shape)
        self._storage.write(cells, piece)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        numbers = without_labels(self)
        return (numbers[index] for index in range(len(self)))

    def __contains__(self, value: object) -> bool:
        return bool((self == value).any())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """For code that is beyond the reach of dispatch. Traced entries go in an array of objects."""
        if not is_tracer(self.content):
            return np.array(unwrap(self), dtype, copy=copy)
        items = np.empty(self.shape, object)
        numbers = without_labels(self)
        for index in np.ndindex(self.shape):
            items[index] = numbers[index]
        items.flags.writeable = bool(copy)
        return items

    def _complex_part(self, content: AnyArray) -> Any:
        """In NumPy `real` and `imag` are views. Here they are copies, so both sides become read-only."""
        self._storage.is_writable = False
        return wrap(content, is_writable=False)

    @property
    def flat(self) -> "Array":
        return Array(self._storage, content=None, cells=self._cells.ravel())

    def tolist(self) -> list:
        if not is_tracer(self.content):
            return self.content.tolist()
        return [item.tolist() for item in self]

    def fill(self, value: object) -> None:
        self[...] = value

    def sort(self, axis: int = -1, kind: str | None = None) -> None:
        self[...] = apply(np.sort, self, axis)


def as_index(index: Any) -> tuple:
    parts = unwrap(index if isinstance(index, tuple) else (index,))
    return tuple(
        as_array(part) if isinstance(part, list | tuple | range) and part else part for part in parts
    )


def _labelled(result: Any, labels: Labels) -> Any:
    if labels is not None and isinstance(result, Array) and result.shape == (len(labels),):
        result.labels = labels
    return result


def without_labels(value: Value) -> Any:
    return value if value.labels is None else wrap(value.content, is_writable=False)


def wrap(given: Any, *, is_writable: bool = True) -> Any:
    """What NumPy or JAX returned, with a `Value` for each array. Known numbers stay as they are."""

    def wrapped(leaf: Any) -> Any:
        if is_tracer(leaf):
            value = Array(Storage(leaf, is_writable=is_writable), leaf) if leaf.ndim else Scalar(leaf)
            record_value(value)
            return value
        if type(leaf) is np.ndarray and leaf.ndim and leaf.dtype.kind in "biufc":
            return Array(Storage(leaf, is_writable=is_writable and leaf.flags.writeable), leaf)
        return leaf

    return map_nested(wrapped, given)


def _unwrapped(leaf: Any) -> Any:
    if isinstance(leaf, Value):
        content = leaf.content
        if is_tracer(content):
            return content
        view = np.asarray(content).view()
        view.flags.writeable = False  # A write by NumPy would bypass the storage.
        return view
    if type(leaf) is not np.ndarray:
        return leaf
    if leaf.dtype == object and any(isinstance(item, Value) for item in leaf.flat):
        return as_array(unwrap(leaf.tolist()))
    return leaf.copy()  # JAX would read it only later, when it may have changed.


def unwrap(given: Any) -> Any:
    """`given`, with a tracer or a NumPy array in place of each `Value`."""
    return map_nested(_unwrapped, given)


def _computed(function: Function, *args: Any, **keywords: Any) -> Any:
    operands, options = unwrap((args, keywords))
    if not is_traced(operands, options):
        return wrap(function(*operands, **options))
    if args and isinstance(args[0], Value) and args[0].labels is not None:
        function = for_series(function)
    labels = labels_after(function, args)
    in_jax = counterpart(function)
    if in_jax is None:
        refuse(
            f"calls {name_of(function)}, which JAX lacks or computes otherwise, on a value that depends on x"
        )
    try:
        return _labelled(wrap(in_jax(*operands, **options)), labels)
    except jax.errors.ConcretizationTypeError:
        refuse(f"calls {name_of(function)} so that the size of its result depends on x")


def _written(out: Any, function: Function, *args: Any, **keywords: Any) -> Any:
    """A call with `out`, which is what `+=` becomes."""
    mask = keywords.pop("where", True) if isinstance(function, np.ufunc) else True
    result = _computed(function, *args, **keywords)
    if mask is not True:
        result = _computed(np.where, mask, result, out)
    if isinstance(out, Scalar):
        return result
    if not np.can_cast(result.dtype, out.dtype, "same_kind"):
        raise TypeError(f"Cannot cast the output of {name_of(function)} from {result.dtype} to {out.dtype}")
    if not isinstance(out, Array) and is_traced(unwrap(result)):
        refuse("writes a value that depends on x into an array that was made out of its sight")
    out[...] = result
    return out


def apply(function: Function, *args: Any, **keywords: Any) -> Any:
    """Call one of NumPy's or SciPy's functions on values."""
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        keywords["out"] = args[function.nin :]
        args = args[: function.nin]
    out = keywords.pop("out", None)
    if out is not None:
        (out,) = out if isinstance(out, tuple) else (out,)
        return _written(out, function, *args, **keywords)

    first = args[0] if args else None
    if not isinstance(first, Value):
        return _computed(function, *args, **keywords)
    if function in DESCRIBING:
        return _computed(function, np.zeros(first.shape, first.dtype), *args[1:], **keywords)
    others, options = unwrap((args[1:], keywords))
    may_be_view = function in REARRANGING and isinstance(first, Array) and not is_traced(others)
    may_be_view &= first.labels is None
    builds_matrix = function is np.diag and first.ndim != 2
    if may_be_view and not builds_matrix:
        return first.rearranged(
            lambda array: function(array, *others, **options),
            lambda array: counterpart(function)(array, *others, **options),  # type: ignore[misc]
        )
    return _computed(function, *args, **keywords)
