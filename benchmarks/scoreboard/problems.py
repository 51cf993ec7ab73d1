"""The scoreboard's list. Nothing may be tuned on the held-out third, which is reported apart."""

import csv
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import gsa_jax as gsa
from benchmarks import models
from benchmarks.plain_call import local_search
from benchmarks.scoreboard import fits, functions
from benchmarks.scoreboard.case import Case

DATA = Path(os.environ.get("GSA_JAX_DATA", "data")).absolute()  # Holds nist, gset, qubo, tsplib, optima.csv.


def _model(build: Callable[[], models.Model]) -> Case:
    model = build()
    minimum = local_search(model)(model.truth).fun if model.minimum is None else model.minimum
    is_noisy_fit = model.truth is not None and minimum != 0
    margin = 1e-3 * abs(minimum) if is_noisy_fit else 1e-5 * (1 + abs(minimum))
    return Case(model.loss, model.bounds, minimum, margin)


def _discrete(name: str) -> Case:
    with (DATA / "optima.csv").open() as file:
        best = float(dict(csv.reader(file))[name])
    kind = {"gset": gsa.MaxCut, "qubo": gsa.QUBO, "tsplib": gsa.Tour}[Path(name).parent.name]
    return Case(
        kind.read(DATA / name), bounds=None, minimum=-best if kind is gsa.MaxCut else best, margin=0.5
    )


TUNED_ON: dict[str, Callable[[], Case]] = {
    "wells/rastrigin10": partial(functions.rastrigin, 10),
    "wells/rastrigin30": partial(functions.rastrigin, 30),
    "wells/schwefel10": partial(functions.schwefel, 10),
    "wells/styblinski20": partial(functions.styblinski, 20),
    "wells/michalewicz10": partial(functions.michalewicz, 10),
    "wells/paired12": partial(functions.paired_wells, 6),
    "rotated/rastrigin6": partial(functions.rotated_rastrigin, 6),
    "rotated/ackley10": partial(functions.rotated_ackley, 10),
    "rotated/rosenbrock20": partial(functions.rotated_rosenbrock, 20),
    "rotated/griewank10": partial(functions.griewank, 10),
    "narrow/easom": functions.easom,
    "narrow/shekel": functions.shekel,
    "narrow/pits5": partial(functions.pits, 5),
    "plateaus/staircase20": partial(functions.staircase, 20),
    "plateaus/terraces8": partial(functions.rotated_terraces, 8),
    **{f"models/{build.__name__}": partial(_model, build) for build in models.TUNED_ON},
    "fits/orbit": fits.orbit,
    "fits/sine": fits.sine,
    "fits/MGH09": partial(fits.nist, "MGH09", DATA),
    "fits/ENSO": partial(fits.nist, "ENSO", DATA),
    "batches/two_peaks": partial(fits.batch, "two_peaks"),
    "batches/damped_wave": partial(fits.batch, "damped_wave"),
    "batches/beats": partial(fits.batch, "beats"),
    "batches/uneven": partial(fits.batch, "uneven"),
    "batches/weak_peak": partial(fits.batch, "weak_peak"),
    "constrained/g1": functions.cec_g1,
    "constrained/circles6": partial(functions.circles, 6),
    "host/rastrigin3": partial(functions.rastrigin, 3, np),
    "host/options": fits.options,
    "host/sine": partial(fits.sine, np),
    "spins/G11": partial(_discrete, "gset/G11.txt"),
    "spins/bqp250": partial(_discrete, "qubo/bqp250-1.sparse"),
    "tours/berlin52": partial(_discrete, "tsplib/berlin52.tsp"),
    "tours/ftv35": partial(_discrete, "tsplib/ftv35.atsp"),
}
HELD_OUT: dict[str, Callable[[], Case]] = {
    "wells/schwefel24": partial(functions.schwefel, 24),
    "wells/random8": partial(functions.random_wells, 8),
    "wells/coupled16": partial(functions.coupled_wells, 16),
    "rotated/styblinski8": partial(functions.rotated_styblinski, 8),
    "rotated/levy12": partial(functions.rotated_levy, 12),
    "narrow/eggholder": functions.eggholder,
    "plateaus/misclassified5": partial(functions.misclassified, 5),
    **{f"models/{build.__name__}": partial(_model, build) for build in models.HELD_OUT},
    "fits/spectrum": fits.spectrum,
    "fits/Thurber": partial(fits.nist, "Thurber", DATA),
    "batches/spot": partial(fits.batch, "spot"),
    "batches/dip": partial(fits.batch, "dip"),
    "batches/chirp": partial(fits.batch, "chirp"),
    "constrained/g8": functions.cec_g8,
    "constrained/points10": functions.points_in_square,
    "host/hartmann": partial(functions.hartmann, np),
    "spins/G1": partial(_discrete, "gset/G1.txt"),
    "tours/kroA100": partial(_discrete, "tsplib/kroA100.tsp"),
}
PROBLEMS = TUNED_ON | HELD_OUT

# The short form: quick problems of each kind, among them those on which a rule that stops early goes wrong.
SHORT = [
    "wells/rastrigin10",
    "wells/schwefel10",
    "wells/styblinski20",
    "wells/paired12",
    "rotated/rastrigin6",
    "narrow/pits5",
    "plateaus/staircase20",
    "models/duffing",
    "fits/sine",
    "batches/damped_wave",
    "constrained/g1",
    "host/sine",
    "spins/bqp250",
    "tours/berlin52",
]
SETS = {"all": PROBLEMS, "tuned_on": TUNED_ON, "held_out": HELD_OUT, "short": SHORT}


def chosen(words: list[str]) -> list[str]:
    return [name for name in PROBLEMS if any(name in SETS.get(word, ()) or word in name for word in words)]
