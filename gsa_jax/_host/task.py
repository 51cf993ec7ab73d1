"""Setting up a problem of which some function runs on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree, is_traced, is_under_trace
from gsa_jax._hardware import Hardware
from gsa_jax._host.function import HostCall, HostFunction, unwrapped_stop
from gsa_jax._host.workers import count_workers, open_workers
from gsa_jax._numpy.prepare import prepare
from gsa_jax._problem.comparison import Comparison, Verdict
from gsa_jax._problem.constraints import Constraint
from gsa_jax._problem.source import Objective, PreparedSource, Source
from gsa_jax._problem.space import Space
from gsa_jax._problem.task import Task, build_task
from gsa_jax._result.check import claims, describe, total_of

_WORKERS_ADVICE = (
    "Workers import your modules afresh, so they miss what was changed in them at run time. "
    "Pass such values in args."
)


def uses_host(objective: Objective, constraints: Any) -> bool:
    """`constraints` is as the user gave it."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    functions = [item.get("fun") if isinstance(item, dict) else getattr(item, "fun", None) for item in listed]
    return any(isinstance(function, HostFunction) for function in (objective.fun, *functions))


def _numbers(source: Source, n_leading: int, output: Any) -> Any:
    return source.loss.numbers(source.without_aux(output), n_leading)


def _prepare(source: Source, space: Space) -> PreparedSource:
    host = source.fun
    if not isinstance(host, HostFunction):
        return prepare(source, space)
    if is_traced(space, source.arguments) or is_under_trace():
        raise ValueError(f"{source.name} is a host_function, so it cannot run inside jit, vmap or scan.")

    call = HostCall(source.name, host, source.arguments, space.layout.unflatten, space.box.dtype)
    bare_source = source._replace(fun=None, arguments=())  # It may be pickled for a worker.
    n_leading = 1 if host.vectorized else 0
    call.convert = functools.partial(_numbers, bare_source, n_leading)
    if source.loss.fixed_shape is not None:
        return PreparedSource(source, call)
    box = space.box
    position = box.lower / 2 + box.upper / 2 if space.starts is None else space.starts[:, :1]
    with unwrapped_stop():
        call.learn_shape(box.decode(position).T)
    return PreparedSource(source, call)


def _called_here(source: Source, call: HostCall, x: np.ndarray) -> np.ndarray:
    return total_of(source, call.whole_output(x))


@dataclasses.dataclass(frozen=True)
class HostTask(Task):
    is_on_host: ClassVar[bool] = True

    @property
    def _calls(self) -> list[HostCall]:
        return [function for function in self.functions if isinstance(function, HostCall)]

    @property
    def n_early_evals(self) -> int:
        has_learned_shape = not self.is_compiled and self.objective.loss.fixed_shape is None
        return 1 if has_learned_shape else 0

    @property
    def is_compiled(self) -> bool:
        return not isinstance(self.functions[0], HostCall)

    def whole_output(self) -> Callable[[AnyArray], PyTree]:
        function = self.functions[0]
        return function.whole_output if isinstance(function, HostCall) else super().whole_output()

    def own_fault(self, x: np.ndarray, fun: float) -> str | None:
        """Only a worker process can have had another function than the caller's."""
        for source, call, claim in zip(self.sources, self.functions, claims(self, fun), strict=True):
            if not self.is_repeatable(source):
                continue
            if not (isinstance(call, HostCall) and call.workers and call.workers.are_processes):
                continue
            own = functools.partial(_called_here, source, call)
            outputs = own(x)
            claimed = claim(outputs)
            comparison = Comparison(own, self.space, self.problem.eps)
            if comparison.verdict(x, outputs, claimed) is Verdict.DIFFERS:
                return f"{describe(source.name, outputs, claimed)} {_WORKERS_ADVICE}"
        return None

    @property
    def n_workers(self) -> int:
        return max(count_workers(call.host.workers) for call in self._calls)

    @contextlib.contextmanager
    def with_workers(self) -> Iterator[None]:
        """The workers start here, so that the run's clock does not count their start."""
        with contextlib.ExitStack() as stack:
            for call in self._calls:
                if (count := count_workers(call.host.workers)) > 1:
                    call.workers = stack.enter_context(open_workers(count, call.task))
            yield


def build_host_task(objective: Objective, constraints: list[Constraint], space: Space) -> HostTask:
    task = build_task(HostTask, objective, constraints, space, _prepare)
    # The compiled programs call no function, so they should not depend on any.
    problem = dataclasses.replace(task.problem, functions=[], traits=HostCall.traits)
    return dataclasses.replace(task, problem=problem)


def host_hardware(hardware: Hardware) -> Hardware:
    """Every batch has to reach the host anyway, so the solver runs on its CPU."""
    if hardware.spans_hosts:
        raise ValueError("devices: a host_function runs on one host. Spread it with its `workers` instead.")
    if not hardware.is_cpu:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return Hardware.of(jax.local_devices(backend="cpu")[0])
    return hardware.first_devices(1)
