"""How to take each mechanism out: a change to a copy of the source, which so needs no switches."""

import shutil
from pathlib import Path
from typing import NamedTuple


class Edit(NamedTuple):
    path: str  # Within the package.
    old: str  # It stands once in that file.
    new: str


def _set(path: str, name: str, value: str) -> list[Edit]:
    """A new value for a constant. The old one is left in a comment."""
    return [Edit(path, f"\n{name} = ", f"\n{name} = {value}  # ")]


_POPULATION = "_continuous/population.py"
_SHARING = "_continuous/sharing.py"
_EXCHANGE = "_continuous/exchange.py"
_JUMPS = "_continuous/hopping/jumps.py"
_ROUNDS = "_continuous/hopping/rounds.py"
_ADAPTATION = "_continuous/islands/adaptation.py"
_SHAPE = "_continuous/islands/shape.py"
_SWEEPS = "_continuous/islands/sweeps.py"
_HARDWARE = "_hardware.py"

# Some mechanisms show their worth on few problems. A comment names those, to judge a change on.
WITHOUT: dict[str, list[Edit]] = {
    "nothing": [],
    # The paper's formulas. Gaussian jumps and greedy acceptance take their places.
    "paper/heavy-tails": [Edit(_POPULATION, "visiting_law(method.q_visit,", "visiting_law(1.0,")],
    "paper/uphill-moves": [Edit("_core/numbers.py", "return temp * rises", "return 0 * rises")],
    "paper/cooling-of-hops": _set(_ROUNDS, "_MINIMA_PER_TEMPERATURE", "1e9"),
    # Basin hopping.
    "hopping/gaussian-jumps": _set(_POPULATION, "_GAUSSIAN_SHARE", "0"),
    "hopping/adaptive-scale": _set(_ROUNDS, "_SCALE_GROWTH", "1"),
    "hopping/mixed-patience": _set(_ROUNDS, "_PATIENCES", "(1,)"),
    "hopping/spread-limit": _set(_ROUNDS, "_SPREAD_LIMIT", "1e9"),  # Paired wells.
    "hopping/early-ends": [Edit(_ROUNDS, "tolerance: float = 1e-3", "tolerance: float = 0.0")],
    "hopping/challenge": _set(_JUMPS, "_SURVIVED", "-1") + _set(_JUMPS, "_SOUGHT", "-1"),
    "hopping/crossover": _set(_JUMPS, "_MIXING_SHARE", "0"),
    "hopping/sweep": _set(_POPULATION, "_MOST_TRIALS", "0"),  # Rastrigin at D = 30.
    # The islands.
    "islands/learned-shape": [Edit(_SHAPE, "self.factor + rate / 2 * change", "self.factor")],
    "islands/worse-trials": _set(_SHAPE, "_WORSE_WEIGHT", "0"),
    "islands/slow-shapes": _set(_ADAPTATION, "_SLOWING", "0"),  # BBOB's rotated Rastrigin.
    "islands/narrow-rounds": _set(_ADAPTATION, "_NARROW_SHARE", "0"),
    "islands/cooled-shapes": _set(_ADAPTATION, "_HOVER", "1e9"),
    "islands/closing-speed-up": _set(_ADAPTATION, "_CLOSING", "0.0"),  # Confirming Rastrigin's minimum.
    "islands/varied-widths": _set(_ADAPTATION, "_WIDE_RANGE", "0.0"),  # Confirming Rastrigin's minimum.
    "islands/futile-shapes": _set(_ADAPTATION, "_FUTILE", "0"),
    "islands/borrowing": _set(_SWEEPS, "_BORROWING", "0"),  # BBOB's Büche-Rastrigin.
    "islands/sweep-credit": _set(_SWEEPS, "_MOST_BONUSES", "1"),
    "islands/rare-sweeps": _set(_SWEEPS, "_IDLE_GAP", "0"),
    "islands/slow-clock": _set("_continuous/islands/kernel.py", "_FULL_TEMPO", "1"),  # Rastrigin on the host.
    # The two together. The first shows on BBOB's Büche-Rastrigin.
    "together/requests": [Edit(_EXCHANGE, "[is_leader_new, np.ones(1, bool)]", "[np.zeros(2, bool)]")],
    "together/news": [Edit(_EXCHANGE, "_only(beats_round &", "_only(False &")],
    "together/separability": _set(_EXCHANGE, "_IN_PLACE", "0"),
    "together/plateaus": [Edit(_SHARING, "is_flat=agreement.is_flat", "is_flat=np.False_")],
    "together/shares-by-gains": [
        Edit(_SHARING, "where(notes.holds_record, share, self.shares.trailing)", "asarray(self.shares.level)")
    ],
    "together/confirming-work": _set(_SHARING, "_CONFIRMING", "1"),
    "together/least-work": [Edit(_POPULATION, "0 if is_serial else tuning.least_work", "0")],
    # XLA's options, which change only the times.
    "compiler/all": _set("_programs.py", "TUNES_XLA", "False"),
    "compiler/vector-width": [Edit(_HARDWARE, '{"xla_cpu_prefer_vector_width": 512}', "{}")],
    "compiler/optimization-level": [Edit(_HARDWARE, "if width in _OPTIMIZATION_LEVELS", "if False")],
    "compiler/host-scheduler": [Edit(_HARDWARE, "if width is Width.POINT", "if False")],
    "compiler/kept-barriers": [Edit(_HARDWARE, "if has_objective:", "if False:")],
    "compiler/one-thread": [Edit(_HARDWARE, "if footprint < _SMALL_FOOTPRINT or", "if False and")],
    "compiler/unsplit-sums": [Edit(_HARDWARE, "if has_objective and footprint", "if False and footprint")],
    "compiler/own-reductions": [Edit(_HARDWARE, "if is_arithmetic:", "if False:")],  # GSA's throughput.
}


def copy_without(name: str, package: Path, folder: Path) -> None:
    """Write the package's gsa_jax into the folder, less one mechanism."""
    copy = shutil.copytree(
        package / "gsa_jax", folder / "gsa_jax", ignore=shutil.ignore_patterns("__pycache__")
    )
    for edit in WITHOUT[name]:
        text = (copy / edit.path).read_text()
        if text.count(edit.old) != 1:
            raise ValueError(f"{name}: {edit.old!r} must stand once in {edit.path}.")
        (copy / edit.path).write_text(text.replace(edit.old, edit.new))
