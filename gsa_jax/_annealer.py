"""The search as pure functions, for users' own loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._arrays import AnyArray, PyTree
from gsa_jax._chains.count import Count
from gsa_jax._finish import finish
from gsa_jax._limits import MOST_STEPS
from gsa_jax._methods.gsa import GSA
from gsa_jax._methods.population import Population
from gsa_jax._problem.build import Objective
from gsa_jax._result.result import Result
from gsa_jax._runtime import block, traced
from gsa_jax._runtime.block import Block, Search
from gsa_jax._runtime.plan import Plan, build_plan
from gsa_jax._runtime.run import Report, Run
from gsa_jax._runtime.schedule import Schedule, build_schedule
from gsa_jax._runtime.status import Status
from gsa_jax._settings import solver_settings
from gsa_jax._setup import Options, set_up
from gsa_jax._tsallis.stream import seed_from_key


class State(NamedTuple):
    """A pytree to carry from step to step. Its contents are private."""

    seed: jax.Array
    step: jax.Array
    blocks: Block
    spent: Count  # For each block, as in `Stepped`.


class Info(NamedTuple):
    """What one step did. Under `jit`, the fields that go unused cost nothing."""

    temperature: jax.Array
    acceptance_rate: jax.Array
    best: jax.Array  # The lowest value so far.
    energies: jax.Array  # Each chain's current value.


def _start(search: Search, starts: AnyArray | None, *, plan: Plan) -> State:
    blocks = traced.start(plan, search, starts)
    zeros = jnp.zeros((len(blocks.number), 2), jnp.int32)
    return State(search.seed, jnp.int32(-1), blocks, Count(zeros, zeros))


def _step(search: Search, state: State, *, plan: Plan) -> tuple[State, Info]:
    step, advance = state.step + 1, functools.partial(block.advance, length=1, has_history=False)
    blocks, report, (spent, _) = plan.over_blocks(
        advance, search, state.blocks, step, None, np.int32(MOST_STEPS)
    )
    listed = jax.tree.map(
        lambda field: field.reshape(-1)[: search.n_counted], (report.best, report.acceptance)
    )
    energies = blocks.chains.current.score.value.reshape(-1)[: search.n_chains]
    info = Info(
        report.temperature[: search.n_blocks].mean(), listed[1].mean(), listed[0].lowest().value, energies
    )
    return State(state.seed, step, blocks, state.spent.plus(spent[:, 0])), info


def _polish(search: Search, schedule: Schedule, state: State, *, plan: Plan) -> Run:
    report, (high, low) = jax.tree.map(
        lambda field: field[: search.n_blocks], (Report.of(state.blocks), state.spent)
    )
    evals, grads = (Count(total, np.int32(0)) for total in high.sum(axis=0, dtype=jnp.int32))
    run = Run.before_start(search, state.blocks, None)._replace(evals=evals, grads=grads)
    run = run.after_steps(state.blocks, report, low, state.step)
    return traced.findings(
        search, traced.polish(plan, search, run, schedule.last_budget(search, run), np.True_)
    )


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
        has_aux: bool = False,
        move: Callable[[Any, PyTree], PyTree] | None = None,
    ) -> None:
        options = Options(x0, starts, method=method, n_chains=n_chains, n_steps=MOST_STEPS, polish=polish)
        options = options._replace(constraints=constraints, move=move, devices=devices)
        self._setup = set_up(Objective(fun, args, bool(has_aux)), bounds, options)
        if self._setup.search.problem.on_host:
            raise ValueError("Annealer is pure JAX, so it cannot call a host_function. Use AskTell.")
        self._plan = build_plan(self._setup.search, devices, is_traced=True)
        self._schedule = build_schedule(self._setup.search, self._setup.limits)

    def _call(self, function: Callable[..., Any], seed: jax.Array, *arguments: Any) -> Any:
        with solver_settings():
            inputs = dataclasses.replace(self._setup.search, seed=seed), *arguments
            return traced.call(function, *inputs, plan=self._plan)

    def init(self, key: Any = 0) -> State:
        """Place and evaluate the chains."""
        return self.step(self._call(_start, seed_from_key(key), self._setup.posed.space.starts))[0]

    def step(self, state: State) -> tuple[State, Info]:
        """Advance every chain by one temperature."""
        return self._call(_step, state.seed, state)

    def result(self, state: State) -> Result:
        """Polish, if that was asked for, and reduce the chains to a `Result`."""
        run = self._call(_polish, state.seed, self._schedule, state)
        return finish(self._setup, self._schedule, run, np.int32(Status.N_STEPS))
