"""Independent anneals of a spin model on a given schedule, as a sampler needs them."""

import dataclasses
import time
from collections.abc import Callable, Generator
from typing import NamedTuple

import jax
import numpy as np

from gsa_jax._arrays import AnyArray, ceil_div
from gsa_jax._core.chains import Points
from gsa_jax._core.numbers import AnnealingMethod, Numbers
from gsa_jax._discrete.model_task import model_problem, prepare_model
from gsa_jax._discrete.neighbourhood import ModelProblem, Rises, Span
from gsa_jax._discrete.spins.dense import DenseSpins
from gsa_jax._discrete.spins.models import SpinModel
from gsa_jax._discrete.spins.tabu import N_FLIPS, Tabus, tabu_step
from gsa_jax._discrete.spins.walk import random_bits, span_of
from gsa_jax._hardware import Hardware
from gsa_jax._programs import jitted
from gsa_jax._run.threads import Threads, wait_for
from gsa_jax._tsallis.stream import Stream, seed_from_key

_SWEEPS_PER_CALL = 32
_WIDTH = 32  # Reads in a block, on a CPU. It is the same for any number of reads, and so is each read.
_WIDEST = 4096  # Reads in a block, on an accelerator.
_PILOT_LABEL = -1  # The stream that measures the model. Sweeps take the labels above, and tabu those below.


def _sweep(
    problem: ModelProblem, numbers: Numbers, stream: Stream, bits: jax.Array, temps: jax.Array
) -> Points:
    """A sweep whose temperature is NaN flips nothing."""
    drawn = problem.model.draw(stream, len(temps), Rises(numbers, jax.numpy.ones((), temps.dtype)))
    bits = problem.model.sweeps(problem, bits, drawn, temps)
    return Points(bits, problem.evaluate(bits))


def _span(problem: ModelProblem, bits: jax.Array) -> Span:
    return span_of(problem.model.flip_changes(problem, bits))


class Schedule(NamedTuple):
    temperatures: np.ndarray  # One for each sweep.
    n_tabu_flips: int  # After the sweeps, if the model has a tabu search.
    keeps_best: bool  # A read is the best state that it was seen in, and not its last.


@dataclasses.dataclass(frozen=True)
class Reader:
    problem: ModelProblem
    numbers: Numbers
    has_tabu: bool
    dense: DenseSpins | None  # For tabu search, if the model is sparse.
    seed: AnyArray
    width: int
    n_threads: int

    @classmethod
    def of(cls, model: SpinModel, settings: AnnealingMethod, seed: int, hardware: Hardware) -> "Reader":
        prepared, spins = prepare_model(model, hardware)
        assert spins is not None
        problem = model_problem(model, prepared)
        control_flow = hardware.control_flow(footprint=0, blocks_per_call=1)
        problem = jax.device_put(dataclasses.replace(problem, control_flow=control_flow), hardware.devices[0])
        width = _WIDTH
        if not hardware.is_cpu_like:
            width = min(hardware.filling_chains(_WIDTH, problem.traits.cost), _WIDEST)
        dense = jax.device_put(spins.dense, hardware.devices[0])
        numbers = Numbers.of(settings, problem.value_dtype)
        return cls(problem, numbers, spins.has_matrix, dense, seed_from_key(seed), width, hardware.n_threads)

    def _stream(self, label: int, block: int) -> Stream:
        return Stream.at(self.seed, label, block * self.width + np.arange(self.width, dtype=np.int32))

    def _sweeps(self, stream: Stream, bits: AnyArray, temperatures: np.ndarray) -> Points:
        temps = np.full(_SWEEPS_PER_CALL, np.nan, self.problem.value_dtype)
        temps[: len(temperatures)] = np.minimum(temperatures, np.finfo(temps.dtype).max ** 0.5)
        return jax.block_until_ready(jitted(_sweep, self.problem, self.numbers, stream, bits, temps))

    def _quenched(self) -> Points:
        stream = self._stream(_PILOT_LABEL, block=0)
        return self._sweeps(stream, random_bits(self.problem.box.dim, stream), np.zeros(_SWEEPS_PER_CALL))

    def span(self) -> Span:
        """From a block of its own, so that no read depends on another."""
        hot, cold = map(float, jitted(_span, self.problem, self._quenched().position))
        return Span(hot, cold) if hot > 0 else Span(1.0, 1.0)

    def sweep_seconds(self, n_reads: int) -> float:
        """About how long one sweep of all the reads takes, once it is compiled."""
        self._quenched()
        began = time.perf_counter()
        self._quenched()
        n_turns = ceil_div(n_reads, self.width * self.n_threads)
        return n_turns * (time.perf_counter() - began) / _SWEEPS_PER_CALL

    def _anneal(
        self, block: int, bits: np.ndarray, schedule: Schedule, is_halted: Callable[[], bool]
    ) -> AnyArray:
        # With no temperatures, this only evaluates the starts.
        current = jax.device_get(self._sweeps(self._stream(0, block), bits, temperatures=np.zeros(0)))
        best = current
        for call, first in enumerate(range(0, len(schedule.temperatures), _SWEEPS_PER_CALL)):
            if is_halted():
                break
            temperatures = schedule.temperatures[first : first + _SWEEPS_PER_CALL]
            current = jax.device_get(self._sweeps(self._stream(call, block), current.position, temperatures))
            best = best.or_better(current)
        if not schedule.keeps_best:
            return current.position
        n_tabu_steps = schedule.n_tabu_flips // N_FLIPS if self.has_tabu else 0
        return self._tabu_search(block, best, n_tabu_steps, is_halted)

    def _tabu_search(
        self, block: int, best: Points, n_steps: int, is_halted: Callable[[], bool]
    ) -> np.ndarray:
        tabus = Tabus.start(self.problem, best.position)._replace(best=best)
        for step in range(n_steps):
            if is_halted():
                break
            stream = self._stream(_PILOT_LABEL - 1 - step, block)
            tabus, _ = jax.block_until_ready(jitted(tabu_step, self.problem, self.dense, tabus, stream))
        return np.asarray(tabus.best.position)

    def reads(self, starts: np.ndarray, schedule: Schedule) -> Generator[np.ndarray, None, None]:
        """A block of rows at a time, from starts (reads, spins) in the model's own values."""
        states = jax.device_get(self.problem.box)
        is_closed = False

        def read(block: int) -> np.ndarray:
            rows = starts[block * self.width : (block + 1) * self.width]
            bits = states.encode(np.resize(rows, (self.width, rows.shape[1])).T)
            annealed = self._anneal(block, bits, schedule, is_halted=lambda: is_closed)
            return states.decode(annealed).T[: len(rows)]

        n_blocks = ceil_div(len(starts), self.width)
        threads = Threads(self.n_threads)
        try:
            for call in threads.start(read, range(n_blocks)):
                wait_for([call])
                yield call.result()
        finally:
            is_closed = True
            threads.close()
