"""A private copy of the user's function, and of all that it reads.

The copy runs the user's own code. But its `np` makes arrays that traced values can be written into, and what
it stores goes into copies of the user's lists and objects. No module is changed.
"""

import builtins
import contextlib
import enum
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, is_tracer
from gsa_jax._numpy.array import Array, Scalar, wrap
from gsa_jax._numpy.library import BUILTINS, call_jax, call_numpy
from gsa_jax._numpy.recording import JAX_PACKAGES, NUMPY_PACKAGES, is_library, package_of
from gsa_jax._numpy.storage import Storage

_HEAP_TYPE = 1 << 9  # The bit of a type's `__flags__` that a class defined in Python has.
# Python's own bases that hold no state.
_PLAIN_BASES = {"object", "ABC", "Generic", "Protocol", "SimpleNamespace", "Namespace"}
# Special methods that a stand-in does not take from the class of its original.
_OWN_METHODS = {"__init__", "__new__", "__del__", "__getattr__", "__getattribute__", "__setattr__"}


class _Globals(dict):
    """A module's names, each copied when it is first read."""

    def __init__(self, sandbox: "Sandbox", names: dict[str, Any]) -> None:
        super().__init__({name: names.get(name) for name in ("__name__", "__package__", "__spec__")})
        self["__builtins__"] = sandbox.builtins
        self._sandbox = sandbox
        self._names = names

    def __missing__(self, name: str) -> Any:
        self[name] = self._sandbox.copy(self._names[name])
        return self[name]


class _StandIn:
    """Takes the place of a module or an object. Its attributes are copied when they are first read."""

    def __init__(self, sandbox: "Sandbox", original: object) -> None:
        vars(self).update(_StandIn__sandbox=sandbox, _StandIn__original=original)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """This is what `isinstance` and `super` ask."""
        return type(self.__original)

    def __getattr__(self, name: str) -> Any:
        sandbox = self.__sandbox
        original = self.__original
        in_class = inspect.getattr_static(type(original), name, None)
        if isinstance(in_class, property) and not is_library(type(original).__module__):
            return sandbox.copy(in_class.fget)(self)
        vars(self)[name] = sandbox.copy(getattr(original, name))
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        in_class = inspect.getattr_static(type(self.__original), name, None)
        if isinstance(in_class, property):
            self.__sandbox.copy(in_class.fset)(self, value)
        else:
            vars(self)[name] = value


class _LibraryFunction(_StandIn):
    """A library's callable. It may have attributes, as in `np.add.reduce` and `scipy.stats.norm.pdf`."""

    def __init__(self, sandbox: "Sandbox", original: Any, call: Callable[..., Any]) -> None:
        super().__init__(sandbox, original)
        vars(self)["_call"] = functools.partial(call, original)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._call(*args, **keywords)


def _module_of(given: object) -> str:
    """Where a function, or the class of any other object, was defined."""
    if isinstance(given, types.FunctionType):
        return given.__globals__.get("__name__", "")
    if isinstance(given, types.MethodType):
        return _module_of(given.__func__)
    if isinstance(given, types.BuiltinFunctionType):
        return given.__module__ or type(given.__self__).__module__
    return type(given).__module__


def _is_plain_class(base: type) -> bool:
    is_users_class = bool(base.__flags__ & _HEAP_TYPE) and not is_library(base.__module__)
    return base.__name__ in _PLAIN_BASES or is_users_class


def _is_users_object(given: object) -> bool:
    """Whether all that it holds is in attributes, and all that it does is written in Python."""
    if isinstance(given, type | enum.Enum) or type(given) is object:
        return False
    return all(map(_is_plain_class, type(given).__mro__))


def _outside_array(array: AnyArray) -> Any:
    """An array that the function did not make, and so may not write into."""
    if is_tracer(array):
        return Array(Storage(array, is_writable=False), array) if array.ndim else Scalar(array)
    if isinstance(array, jax.Array) and not jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = np.asarray(array)
    return wrap(array, is_writable=False)


def _is_wide_data(given: object) -> bool:
    """Whether it is an array that JAX would narrow by default, or a table of pandas."""
    if isinstance(given, np.ndarray):
        return given.dtype.name in ("float64", "int64", "uint64", "complex128")
    return hasattr(type(given), "to_numpy")


def _is_of_jax(given: object) -> bool:
    if isinstance(given, types.ModuleType):
        return package_of(given.__name__) in ("jax", "jaxlib")
    module = _module_of(given)
    is_function = callable(given) and package_of(module) in JAX_PACKAGES
    # `curve_fit` only passes the data to the user's model.
    return isinstance(given, jax.Array) or (is_function and not module.startswith("gsa_jax._api.scipy"))


class Sandbox:
    def __init__(self, *, admits_jax: bool = True) -> None:
        """Unless it `admits_jax`, the function is stopped as soon as it reads anything of JAX's."""
        self.has_met_jax = False
        self.has_met_numpy = False
        self._admits_jax = admits_jax
        self.builtins = BUILTINS | {"__import__": self._import}
        self._copies: dict[int, Any] = {}  # By the id of the original.
        self._originals: list[object] = []  # Kept alive, so that no other object can take their ids.

    def _import(self, *args: Any, **keywords: Any) -> Any:
        return self.copy(builtins.__import__(*args, **keywords))

    def _keep(self, original: object, copy: Any) -> Any:
        self._originals.append(original)
        self._copies[id(original)] = copy
        return copy

    def copy(self, given: Any) -> Any:
        """The same original always gives the same copy."""
        if given is None or isinstance(given, int | float | complex | str | type):
            return given
        if id(given) not in self._copies:
            self._keep(given, self._new_copy(given))
        return self._copies[id(given)]

    def _meet(self, given: object) -> None:
        is_numpy_function = callable(given) and package_of(_module_of(given)) in NUMPY_PACKAGES
        self.has_met_numpy |= is_numpy_function or _is_wide_data(given)
        self.has_met_jax |= _is_of_jax(given)
        if self.has_met_jax and not self._admits_jax:
            raise TypeError("The function is written for JAX.")

    def _new_copy(self, given: Any) -> Any:
        self._meet(given)
        if isinstance(given, np.ndarray | jax.Array):
            return _outside_array(given)
        if isinstance(given, list | tuple | dict):
            return self._container(given)
        if isinstance(given, functools.partial):
            function = self.copy(given.func)
            return functools.partial(function, *self.copy(given.args), **self.copy(given.keywords))
        if isinstance(given, types.ModuleType):
            return _StandIn(self, given)

        module = _module_of(given)
        if callable(given) and package_of(module) in NUMPY_PACKAGES:
            return _LibraryFunction(self, given, call_numpy)
        if callable(given) and package_of(module) in JAX_PACKAGES:
            return _LibraryFunction(self, given, call_jax)
        if isinstance(given, types.FunctionType) and not is_library(module):
            return self._function(given)
        if isinstance(given, types.MethodType) and not is_library(module):
            return types.MethodType(self.copy(given.__func__), self.copy(given.__self__))
        return self._object(given) if _is_users_object(given) else given

    def _container(self, given: Any) -> Any:
        # A list or a dict may hold itself, so its copy is known before it is filled.
        if type(given) is list:
            items = self._keep(given, [])
            items.extend(map(self.copy, given))
            return items
        if type(given) is dict:
            entries = self._keep(given, {})
            entries.update((key, self.copy(value)) for key, value in given.items())
            return entries
        if type(given) is tuple:
            return tuple(map(self.copy, given))
        return given._make(map(self.copy, given)) if hasattr(given, "_make") else given

    def _cell(self, cell: types.CellType) -> types.CellType:
        if id(cell) not in self._copies:
            copy = self._keep(cell, types.CellType())
            with contextlib.suppress(ValueError):  # It may be empty.
                copy.cell_contents = self.copy(cell.cell_contents)
        return self._copies[id(cell)]

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        names = function.__globals__
        if id(names) not in self._copies:
            self._keep(names, _Globals(self, names))
        closure = tuple(map(self._cell, function.__closure__ or ()))
        copy = types.FunctionType(function.__code__, self._copies[id(names)], closure=closure)
        self._keep(function, copy)
        copy.__defaults__ = self.copy(function.__defaults__)
        copy.__kwdefaults__ = self.copy(function.__kwdefaults__)
        vars(copy).update(self.copy(vars(function)))
        return copy

    def _object(self, given: object) -> _StandIn:
        """Python looks for special methods on the type, so the stand-in gets a type of its own."""
        special = {
            name: self.copy(method)
            for base in reversed(type(given).__mro__)
            for name, method in vars(base).items()
            if name.startswith("__") and name not in _OWN_METHODS and isinstance(method, types.FunctionType)
        }
        stand_in_type = type(type(given).__name__, (_StandIn,), special)
        return stand_in_type(self, given)
