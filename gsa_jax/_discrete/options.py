"""The keywords of a call that a discrete problem reads."""

from collections.abc import Callable
from typing import Protocol

from gsa_jax._arrays import PyTree
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population


class Options(Protocol):
    """A part of `_api.options.Options`, which this folder may not import."""

    @property
    def x0(self) -> PyTree: ...

    @property
    def starts(self) -> PyTree: ...

    @property
    def method(self) -> Population | GSA | None: ...

    @property
    def polish(self) -> object: ...

    @property
    def constraints(self) -> object: ...

    @property
    def move(self) -> Callable[..., PyTree] | None: ...
