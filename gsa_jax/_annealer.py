"""The search as pure functions, for users' own loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import PyTree
from gsa_jax._result.build import build_result
from gsa_jax._result.result import Result
from gsa_jax._runtime import traced
from gsa_jax._runtime.plan import Plan, build_plan
from gsa_jax._runtime.run import Run
from gsa_jax._runtime.schedule import MOST_TICKS, Limits, Schedule, build_schedule
from gsa_jax._runtime.status import Status
from gsa_jax._search.block import LONGEST_STAGE, Search
from gsa_jax._search.gsa import GSA
from gsa_jax._search.population import Population
from gsa_jax._setup import set_up
from gsa_jax._tsallis.stream import seed_from_key


class State(NamedTuple):
    """A pytree to carry from step to step. Its contents are private."""

    seed: jax.Array
    run: Run


class Info(NamedTuple):
    """What one step did. Under `jit`, the fields that go unused cost nothing."""

    temperature: jax.Array
    acceptance_rate: jax.Array
    best: jax.Array  # The lowest value so far.
    energies: jax.Array  # Each chain's current value.


_start = jax.jit(traced.start, static_argnums=0)
_finish = jax.jit(traced.finish, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _step(plan: Plan, search: Search, schedule: Schedule, run: Run) -> tuple[Run, Info]:
    for done in range(0, search.sizes.ticks_per_step, LONGEST_STAGE):
        count = min(search.sizes.ticks_per_step - done, LONGEST_STAGE)
        end = run.tick + count
        run, records = traced.advance(plan, search, schedule, run, end, end - 1)
    last = jax.tree.map(lambda field: field[count - 1], records)
    energies = run.blocks.chains.score.value.reshape(-1)[: search.n_chains]
    return run, Info(last.temperature, last.acceptance, run.tally.best.value, energies)


class Annealer:
    """`minimize` taken apart into `init`, `step` and `result`. The arguments mean the same.

    >>> annealer = gsa.Annealer(lambda x: jnp.sum(x**2), [(-1, 2)] * 3, method=gsa.GSA(), n_chains=64)
    >>> state, info = jax.lax.scan(lambda state, _: annealer.step(state), annealer.init(0), length=100)
    >>> print(info.energies.shape, annealer.result(state).fun < 1e-8)
    (100, 64) True
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        bounds: Any = None,
        *,
        x0: PyTree = None,
        starts: PyTree = None,
        args: Any = (),
        method: Population | GSA | None = None,
        n_chains: int | None = None,
        polish: Any = True,
        constraints: Any = None,
        devices: Any = None,
    ) -> None:
        search, _, self._is_valid = set_up(
            fun,
            bounds,
            x0=x0,
            starts=starts,
            args=args,
            seed=np.zeros(2, np.uint32),
            method=method,
            n_chains=n_chains,
            polish=polish,
            constraints=constraints,
            devices=devices,
        )
        if search.problem.needs_host:
            raise ValueError(
                "Annealer is pure JAX, so it cannot call a host_function. Use minimize with a callback."
            )
        self._search, self._plan = search, build_plan(search, devices, is_traced=True)
        self._schedule = build_schedule(search, Limits(MOST_TICKS, None, None, None, None))

    def _seeded(self, seed: jax.Array) -> Search:
        return dataclasses.replace(jax.tree.map(jax.lax.stop_gradient, self._search), seed=seed)

    def init(self, key: Any = 0) -> State:
        """Place and evaluate the chains."""
        seed = seed_from_key(key)
        return State(seed, _start(self._plan, self._seeded(seed)))

    def step(self, state: State) -> tuple[State, Info]:
        """Advance every chain by one temperature."""
        run, info = _step(self._plan, self._seeded(state.seed), self._schedule, state.run)
        return State(state.seed, run), info

    def result(self, state: State) -> Result:
        """Polish, if that was asked for, and reduce the chains to a `Result`."""
        search = self._seeded(state.seed)
        run = _finish(self._plan, search, self._schedule, state.run)
        status = jnp.int32(Status.N_STEPS.value)
        return build_result(search, run, *self._schedule.outcome(status, run.tally, self._is_valid))
