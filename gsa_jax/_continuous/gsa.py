"""Generalized simulated annealing as Tsallis and Stariolo give it: cool, visit, accept, record.

At each temperature, the loop in `_core/kernel.py` calls `draw`, `walk` and `learn`, in the order in which
they stand here. No random number depends on an energy, so all are drawn before the walk, as `step.drawn`.
Each array holds many independent chains along its last axis, in the user's own units. The formulas are in
`_tsallis`.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp

from gsa_jax._arrays import AnyArray, check_signature, power_of_two_below, row_at, select
from gsa_jax._continuous.descents.polish import last_polish
from gsa_jax._continuous.noise.chains import Remeasured
from gsa_jax._continuous.tuning import Tuning
from gsa_jax._core.chains import Chains, Points, Walked, accepts
from gsa_jax._core.ensemble import Sizes
from gsa_jax._core.kernel import Proposer, Step, Stepped
from gsa_jax._core.numbers import AnnealingMethod, Numbers
from gsa_jax._core.own_rules import SAMPLER_FORM, SCHEDULE_FORM, OwnSampler, Schedule, traced_sampler
from gsa_jax._core.solver import Solver, compose
from gsa_jax._problem.problem import Problem
from gsa_jax._problem.score import Score
from gsa_jax._problem.tracing import Function
from gsa_jax._run.job import Job
from gsa_jax._tsallis.stream import Stream, Use
from gsa_jax._tsallis.visiting import Law, Sampler, isotropic_jumps, scalar_jumps, visiting_law

MoveName = Literal["sequential", "isotropic"]

_BLOCK_ELEMENTS = 2**16  # Coordinates in one block: about what a core's cache holds.
_NARROWEST_BLOCK = 64  # Chains.
_WIDEST_BLOCK = 512


class Moves(NamedTuple):
    temperature: jax.Array
    trials: jax.Array  # (D, chains): where each coordinate would jump to.
    rises: jax.Array  # (moves, chains): how far uphill each move may go.
    n_made: jax.Array


class Sweep(NamedTuple):
    """The chains between two moves."""

    current: Points
    scores: Score  # (moves, chains): of each trial so far, accepted or not.
    n_accepted: jax.Array

    @classmethod
    def begin(cls, current: Points, n_moves: int) -> "Sweep":
        shape = n_moves, current.position.shape[1]
        unknown = jax.tree.map(lambda field: jnp.full(shape, jnp.inf, field.dtype), current.score)
        return cls(current, unknown, n_accepted=jnp.zeros(shape[1], jnp.float32))

    def with_score(self, problem: Problem, move: AnyArray, found: Score) -> "Sweep":
        put_row = problem.control_flow.put_row
        return self._replace(
            scores=jax.tree.map(lambda rows, row: put_row(rows, move, row), self.scores, found)
        )


def best_trial(start: jax.Array, trials: jax.Array, final: jax.Array, scores: Score) -> jax.Array:
    """Each chain's best trial in a sweep, rebuilt from its index so that no move need copy a point.

    At that trial, the earlier coordinates had their final values and the later ones their first.
    """
    past_best = jnp.arange(len(start), dtype=jnp.int32)[:, None] - scores.argmin()
    return jnp.where(past_best < 0, final, jnp.where(past_best == 0, trials, start))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GSAKernel(Proposer):
    numbers: Numbers
    law: Law
    own_sampler: Function | None
    sampler: Sampler = jax.tree.static()
    is_sequential: bool = jax.tree.static()  # A move for each coordinate, and not one move of them all.

    def draw(self, step: Step) -> tuple[Moves, Sweep]:
        box = step.problem.box
        stream = step.stream()
        current = step.block.chains.current

        # Cool, by Eq. 14.
        temp = self.numbers.temperature(step.number)

        # Visit, by Eq. 21.
        jumps = self._jumps(stream, box.dim, temp)
        trials = box.wrap(current.position + jumps, stream.uniform(box.dim, box.dtype, Use.PLACE))

        # Solve Eq. 5 for the rise that each move may make.
        n_moves = box.dim if self.is_sequential else 1
        rises = self.numbers.rises(stream, n_moves, temp.astype(step.problem.value_dtype))

        # Step 0 evaluates the starts: its one trial is the position itself.
        moves = Moves(temp, step.or_starts(trials), rises, n_made=jnp.where(step.number == 0, 1, n_moves))
        return moves, Sweep.begin(current, n_moves)

    def walk(self, step: Step, sweep: Sweep) -> Sweep:
        """`make_move` evaluates the objective at what `propose` gives, and hands the result to `observe`."""

        def take(sweep: Sweep, move: jax.Array) -> tuple[Sweep, None]:
            make = functools.partial(self.make_move, step, sweep, move)
            return step.problem.control_flow.when(self.goes_on(step, sweep, move), make, sweep), None

        sweep, _ = jax.lax.scan(take, sweep, jnp.arange(len(step.drawn.rises), dtype=jnp.int32))
        return sweep

    def goes_on(self, step: Step, sweep: Sweep, move: AnyArray) -> AnyArray:
        return move < step.drawn.n_made

    def propose(self, step: Step, sweep: Sweep, move: AnyArray) -> tuple[Sweep, jax.Array]:
        trial = self._put(step, sweep.current.position, move, self._part(step.drawn.trials, move))
        return sweep._replace(current=sweep.current._replace(position=trial)), trial

    def observe(self, step: Step, sweep: Sweep, move: AnyArray, found: Score) -> Sweep:
        """Accept the trial by Eq. 5, or put back what was there."""
        trial, score = sweep.current
        is_accepted = accepts(found, score, rise=row_at(step.drawn.rises, move))
        old = self._part(step.block.chains.current.position, move)
        new = self._part(step.drawn.trials, move)
        position = self._put(step, trial, move, jnp.where(is_accepted, new, old))
        return sweep.with_score(step.problem, move, found)._replace(
            current=Points(position, select(is_accepted, found, score)),
            n_accepted=sweep.n_accepted + is_accepted,
        )

    def learn(self, step: Step, sweep: Sweep) -> Stepped:
        """Record each chain's best point."""
        moves = step.drawn
        before = step.block.chains
        position = moves.trials
        if self.is_sequential:
            position = best_trial(before.current.position, moves.trials, sweep.current.position, sweep.scores)
        best = before.best.or_better(Points(position, sweep.scores.lowest(axis=0)))
        acceptance = sweep.n_accepted / jnp.float32(moves.n_made)
        return step.ended(Walked(Chains(sweep.current, best), acceptance, moves.n_made), moves.temperature)

    def _jumps(self, stream: Stream, dim: int, temp: jax.Array) -> jax.Array:
        if self.own_sampler is not None:
            return self.own_sampler(temp, stream.key_words(Use.RADIUS)).T
        visit = scalar_jumps if self.is_sequential else isotropic_jumps
        return visit(stream, dim, self.sampler, self.law, self.law.log_scale_at(temp))

    def _part(self, position: jax.Array, move: AnyArray) -> jax.Array:
        """The coordinates that a move changes."""
        return row_at(position, move) if self.is_sequential else position

    def _put(self, step: Step, position: jax.Array, move: AnyArray, part: jax.Array) -> jax.Array:
        """The position with new values for those coordinates, written in place."""
        return step.problem.control_flow.put_row(position, move, part) if self.is_sequential else part


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


@dataclasses.dataclass(frozen=True)
class GSA(AnnealingMethod):
    """Generalized simulated annealing as Tsallis and Stariolo give it, on independent chains.

    One temperature sets both the jump length and the uphill allowance, in the problem's own units, so
    `initial_temp` needs tuning. The three numbers may be traced: changing them compiles nothing.

    Attributes:
        q_visit: The weight of the jumps' tail and the speed of cooling, from 1 (Gaussian) to below 3.
        q_accept: The shape of the acceptance rule. 1 is Metropolis's, and lower values are greedier.
        initial_temp: T(1).
        sampler: "mantegna", the Appendix's approximation, or "exact", Eq. 21 itself. Or your own
            `sampler(key, temp, shape)`, which returns jumps of the shape (chains, D).
        move: "sequential" tries each coordinate in turn in a step. "isotropic" tries one jump in all.
        schedule: `schedule(step)` gives the temperature from step 1 on, in place of Eq. 14 and
            `initial_temp`. Any of optax's schedules will do. At 0, below it or NaN, no move goes uphill.

    >>> result = gsa.minimize(lambda x: jnp.sum(x**2), [(-1, 2)], method=gsa.GSA(2.7, 1.0, 10.0), n_steps=50)
    >>> print(result.nit, result.fun < 1e-8)
    50 True
    """

    q_visit: Any = 2.62
    q_accept: Any = -5.0
    initial_temp: Any = 100.0
    sampler: Sampler | OwnSampler = "mantegna"
    move: MoveName = "sequential"
    schedule: Schedule | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.sampler):
            check_signature("sampler", self.sampler, n_arguments=3, form=SAMPLER_FORM)
        else:
            _check_choice("sampler", self.sampler, get_args(Sampler))
        if self.schedule is not None:
            check_signature("schedule", self.schedule, n_arguments=1, form=SCHEDULE_FORM)
        _check_choice("move", self.move, get_args(MoveName))

    @classmethod
    def classical(cls, initial_temp: Any = 100.0, **options: Any) -> "GSA":
        """The Boltzmann machine: Gaussian jumps, Metropolis acceptance and logarithmic cooling."""
        return cls(1.0, 1.0, initial_temp, **options)

    @classmethod
    def fast(cls, initial_temp: Any = 100.0, **options: Any) -> "GSA":
        """Szu and Hartley's Cauchy machine: Cauchy jumps, Metropolis acceptance and cooling as 1/t."""
        return cls(2.0, 1.0, initial_temp, **options)

    def _solver(self, job: Job, tuning: Tuning) -> Solver:
        box = job.task.problem.box
        is_sequential = self.move == "sequential"
        width = power_of_two_below(_BLOCK_ELEMENTS / box.dim)
        sizes = Sizes(
            default_chains=4 if job.task.is_serial else 4096,
            default_steps=200 if job.task.is_serial else 1000,
            block_width=min(max(width, _NARROWEST_BLOCK), _WIDEST_BLOCK),
            evals_per_step=(box.dim if is_sequential else 1) + job.options.noisy,
        )
        ensemble = job.ensemble(sizes)
        own_sampler = None
        sampler: Sampler = "mantegna"
        if callable(self.sampler):
            own_sampler = traced_sampler(self.sampler, (ensemble.width, box.dim), box.dtype)
        else:
            sampler = self.sampler
        law = visiting_law(self.q_visit, sampler, box.dtype)
        kernel = GSAKernel(Numbers.of(self, box.dtype), law, own_sampler, sampler, is_sequential)
        if job.options.noisy:
            return compose(ensemble, Remeasured(kernel))
        return compose(ensemble, kernel, polish=last_polish(job, ensemble, tuning.optimizer))
