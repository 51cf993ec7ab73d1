"""The user's main script, as a worker process sees it.

A worker runs the script up to its `__main__` guard, so it must be told of the globals that were set after.
"""

import contextlib
import os
import pickle
import sys
import types
from collections.abc import Iterator


def is_file() -> bool:
    return os.path.isfile(getattr(sys.modules["__main__"], "__file__", ""))


def can_be_spawned() -> bool:
    """A script that was read from standard input has a name but no file, so no worker could start."""
    main = sys.modules["__main__"]
    return is_file() or not hasattr(main, "__file__") or main.__spec__ is not None


def _functions() -> Iterator[types.FunctionType]:
    """Those that the script defines, with the methods of its classes."""
    main = sys.modules["__main__"]
    for value in list(vars(main).values()):
        members = vars(value).values() if isinstance(value, type) else [value]
        for member in members:
            if isinstance(member, types.FunctionType) and member.__globals__.get("__name__") == main.__name__:
                yield member


def _names_in(code: types.CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)


def _is_data(value: object) -> bool:
    return not isinstance(value, types.ModuleType | types.FunctionType | type)


def pickled_globals() -> dict[str, bytes]:
    """The data that the script's functions name, as far as it can be pickled."""
    if not is_file():
        return {}
    names = vars(sys.modules["__main__"])
    used: set[str] = set()
    for function in _functions():
        used |= _names_in(function.__code__)
    pickled = {}
    for name in used & names.keys():
        if _is_data(names[name]) and not name.startswith("__"):
            with contextlib.suppress(Exception):
                pickled[name] = pickle.dumps(names[name])
    return pickled


def restore_globals(pickled: dict[str, bytes]) -> None:
    """Set the script's globals in a worker.

    They are reached through a function, since a worker's `__main__` module holds only a copy of them.
    """
    function = next(_functions(), None)
    if function is None:
        return
    for name, content in pickled.items():
        with contextlib.suppress(Exception):
            function.__globals__[name] = pickle.loads(content)
