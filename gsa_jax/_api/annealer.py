"""The search as pure functions, for users' own loops."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gsa_jax._api.solve import set_up
from gsa_jax._arrays import AnyArray, PyTree, select
from gsa_jax._branches import branch
from gsa_jax._continuous.gsa import GSA
from gsa_jax._continuous.population import Population
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core import loop
from gsa_jax._core.chains import Chains, Points
from gsa_jax._core.count import Count
from gsa_jax._core.options import read_options
from gsa_jax._core.rules import Rules
from gsa_jax._core.solver import Solver
from gsa_jax._core.state import Block, Incumbent, Run, Turn
from gsa_jax._core.status import Status
from gsa_jax._limits import MOST_STEPS
from gsa_jax._problem.layout import Layout
from gsa_jax._problem.packing import Packed, pack
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._problem.source import Objective
from gsa_jax._problem.starts import is_init
from gsa_jax._result.build import build_result
from gsa_jax._result.result import Result
from gsa_jax._run import traced
from gsa_jax._run.job import Job
from gsa_jax._run.plan import Plan
from gsa_jax._settings import solver_settings
from gsa_jax._tsallis.stream import seed_from_key

# Each step is one of the same kernel, so that it has a fixed cost. Descents are left to `result`.
_ONE_KERNEL = Tuning(can_take_turns=False)


class State(NamedTuple):
    """A pytree to carry from step to step. Its contents are private."""

    seed: jax.Array
    step: jax.Array
    blocks: Block
    turn: Turn
    spent: Count  # For each block, evaluations and gradients. They are summed only for a result.
    has_other_args: jax.Array  # Its values are not those of the annealer's own `args`.


class Info(NamedTuple):
    """What one step did. Under `jit`, the fields that go unused cost nothing."""

    temperature: jax.Array
    acceptance_rate: jax.Array
    best: jax.Array  # The lowest value so far.
    energies: jax.Array  # Each chain's current value.


def _start(solver: Solver, starts: AnyArray | None, *, plan: Plan) -> State:
    zeros = jnp.zeros((solver.n_blocks, 2), jnp.int32)
    blocks = traced.first_blocks(plan, solver, starts)
    return State(
        seed=solver.seed,
        step=jnp.int32(-1),  # Step 0 evaluates the starts.
        blocks=blocks,
        turn=solver.first_turn(),
        spent=Count(zeros, zeros),
        has_other_args=jnp.bool(False),
    )


def _as_run(solver: Solver, state: State) -> Run:
    return solver.first_run(state.blocks, history_length=None)._replace(step=state.step, turn=state.turn)


def _is_score(node: object) -> bool:
    return isinstance(node, Score)


def _scored_again(solver: Solver, state: State, *, plan: Plan) -> State:
    """For the chains and their best points. Any other record is forgotten."""
    problem = plan.with_control_flow(solver).problem

    def of_block(block: Block) -> Block:
        both = jnp.stack([block.chains.current.position, block.chains.best.position])
        scores = jax.lax.map(problem.evaluate, both)
        current, best = Points(both[0], scores.at(0)), Points(both[1], scores.at(1))
        memory = jax.tree.map(
            lambda node: node.worst() if _is_score(node) else node, block.memory, is_leaf=_is_score
        )
        return block._replace(chains=Chains(current, best.or_better(current)), memory=memory)

    n_counted = solver.counted_in(jnp.arange(solver.n_blocks, dtype=np.int32))
    evals = jnp.zeros((solver.n_blocks, 2), np.int32).at[:, 0].set(2 * n_counted)
    blocks = problem.control_flow.map_blocks(of_block, state.blocks)
    return state._replace(blocks=blocks, spent=state.spent.plus(evals))


def _step(
    solver: Solver, rules: Rules, state: State, has_other_args: AnyArray, *, plan: Plan
) -> tuple[State, Info]:
    is_stale = has_other_args | state.has_other_args
    state = branch(is_stale, functools.partial(_scored_again, solver, state, plan=plan), state)
    run = _as_run(solver, state)
    stage = loop.turn_stage(solver, rules, run)._replace(n_steps=np.int32(1))
    outcome = traced.advance(plan, solver, run, stage, kernel=0, length=1, is_whole=True)
    run = loop.after(solver, rules, run, stage, outcome)

    report = outcome.report
    info = Info(
        temperature=report.temperature.mean(),
        acceptance_rate=report.acceptance.reshape(-1)[: solver.n_counted].mean(),
        best=run.incumbent.score.value,
        energies=solver.main.energies(run.blocks).reshape(-1)[: solver.n_chains],
    )
    turn = run.turn if solver.sizes.has_rounds else state.turn
    spent = state.spent.plus(outcome.spent[:, 0])
    return State(state.seed, run.step, run.blocks, turn, spent, jnp.asarray(has_other_args)), info


def _positions(solver: Solver, state: State, layout: Layout, *, plan: Plan) -> Packed:
    position = state.blocks.chains.current.position
    columns = position.swapaxes(0, 1).reshape(position.shape[1], -1)[:, : solver.n_chains]
    return pack(layout.unflatten(solver.problem.box.decode(columns).T))


def _sum_over_blocks(high: jax.Array, low: jax.Array) -> Count:
    return Count(high.sum(dtype=np.int32), np.int32(0)).plus_all(low)


def _rescored(problem: Problem, block: Block) -> Block:
    """A state may come from an annealer with other `args`, whose values mean nothing to this one."""
    best = block.chains.best
    position = best.position if problem.box.lower is None else problem.box.clip(best.position)
    score = problem.evaluate(position)
    has_changed = ~jnp.isclose(score.value, best.score.value, rtol=problem.eps**0.5, atol=0)
    has_changed |= (score.is_feasible != best.score.is_feasible) | (position != best.position).any(axis=0)
    best = select(has_changed, Points(position, score), best)
    return block._replace(chains=block.chains._replace(best=best))


def _polish(solver: Solver, rules: Rules, state: State, *, plan: Plan) -> Run:
    state = state._replace(blocks=jax.lax.map(functools.partial(_rescored, solver.problem), state.blocks))
    report = jax.tree.map(lambda field: field[: solver.n_blocks], jax.vmap(solver.report)(state.blocks))
    evals, grads = map(_sum_over_blocks, state.spent.high.T, state.spent.low.T)
    run = _as_run(solver, state)._replace(
        incumbent=Incumbent.of(report), evals=evals, grads=grads, status=jnp.int32(Status.N_STEPS)
    )
    if solver.polish_index is not None:
        run = traced.until_stop(plan, solver, rules, run, kernels=(solver.polish_index,))
    return traced.with_findings(solver, run)


def _check_state(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(
            "state must be what init returned, or the first of the two things that step returned. "
            f"It is a {type(state).__name__}."
        )


class Annealer:
    """`minimize` taken apart into `init`, `step` and `result`. The arguments mean the same, but
    `method` cannot be `Restarts`.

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
        options = read_options(
            "Annealer",
            x0=x0,
            starts=starts,
            method=method,
            n_chains=n_chains,
            n_steps=MOST_STEPS,
            polish=polish,
            constraints=constraints,
            move=move,
            devices=devices,
        )
        self._objective = Objective(fun, args, has_aux=bool(has_aux))
        self._bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
        self._job = set_up(self._objective, self._bounds, options, tuning=_ONE_KERNEL, is_pure=True)
        if self._job.task.is_on_host:
            raise ValueError("Annealer is pure JAX, so it cannot call a host_function. Use AskTell.")
        if self._job.solver.sizes.is_queued:
            raise ValueError("Annealer cannot step Restarts. Call minimize, which works inside jit too.")
        self._plan = traced.traced_plan(self._job)
        self._rules = self._job.rules()

    def _with_args(self, args: Any) -> Job:
        if args is None:
            return self._job
        options = self._job.options._replace(n_chains=self._job.solver.n_chains)
        objective = self._objective._replace(args=args)
        job = set_up(objective, self._bounds, options, tuning=_ONE_KERNEL, is_pure=True)
        solver, own = job.solver, self._job.solver
        if (solver.width, solver.problem.value_dtype) != (own.width, own.problem.value_dtype):
            raise ValueError("args must have the dtypes of the Annealer's own, and about the same sizes.")
        return job

    def _call(self, job: Job, function: Callable[..., Any], seed: jax.Array, *arguments: Any) -> Any:
        solver = dataclasses.replace(job.solver, seed=seed)
        with solver_settings():
            return traced.call(function, solver, *arguments, plan=self._plan)

    def init(self, key: Any = 0) -> State:
        """Place and evaluate the chains."""
        job = self._job
        if is_init(job.options.starts):
            options = job.options._replace(key=key, n_chains=job.solver.n_chains)
            job = set_up(self._objective, self._bounds, options, tuning=_ONE_KERNEL, is_pure=True)
        placed = self._call(self._job, _start, seed_from_key(key), job.starts)
        evaluated, _ = self.step(placed)
        return evaluated

    def step(self, state: State, args: Any = None) -> tuple[State, Info]:
        """Advance every chain by one temperature.

        Any `args` replace the annealer's own for this step alone. The chains and their best points are first
        scored again, at two evaluations for each chain.
        """
        _check_state(state)
        job = self._with_args(args)
        return self._call(job, _step, state.seed, self._rules, state, np.bool(args is not None))

    def positions(self, state: State) -> PyTree:
        """Where the chains are, as points along a leading axis."""
        _check_state(state)
        return self._call(self._job, _positions, state.seed, state, self._job.task.space.layout).unpack()

    def result(self, state: State, args: Any = None) -> Result:
        """Score each chain's best point again, polish if that was asked for, and make a `Result`.

        Any `args` replace the annealer's own, as for `step`.
        """
        _check_state(state)
        job = self._with_args(args)
        return build_result(job, self._call(job, _polish, state.seed, self._rules, state))
