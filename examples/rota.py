"""Staff a week of shifts. The rules are penalties in a QUBO whose variables are (nurse, day, shift)."""

import collections
import itertools

import numpy as np

import gsa_jax as gsa

NURSES = "ABCDEFG"
DAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
NEEDED = {"early": 2, "late": 2, "night": 1}
SHIFTS_EACH = 5
PENALTY = 20  # More than any reluctance, so that breaking a rule never pays.

VARIABLES = list(itertools.product(NURSES, DAYS, NEEDED))
RELUCTANCE = dict(zip(VARIABLES, np.random.default_rng(0).integers(0, 10, len(VARIABLES)), strict=True))

# Groups of variables, each with the number that must be 1.
EXACTLY = [
    *(([(nurse, day, shift) for nurse in NURSES], count) for day in DAYS for shift, count in NEEDED.items()),
    *(([(nurse, day, shift) for day in DAYS for shift in NEEDED], SHIFTS_EACH) for nurse in NURSES),
]
# Pairs that must not both be 1: two shifts in a day, or an early shift after a night.
NEVER_BOTH = [
    *(
        ((nurse, day, one), (nurse, day, other))
        for nurse, day in itertools.product(NURSES, DAYS)
        for one, other in itertools.combinations(NEEDED, 2)
    ),
    *(
        ((nurse, day, "night"), (nurse, after, "early"))
        for nurse in NURSES
        for day, after in itertools.pairwise(DAYS)
    ),
]


def build() -> gsa.QUBO:
    terms = collections.Counter({(variable, variable): cost for variable, cost in RELUCTANCE.items()})
    for group, count in EXACTLY:
        # The square of (their sum - count), less its constant.
        for pair in itertools.product(group, repeat=2):
            terms[pair] += PENALTY
        for variable in group:
            terms[variable, variable] -= 2 * PENALTY * count
    for pair in NEVER_BOTH:
        terms[pair] += PENALTY
    return gsa.QUBO(terms)


def count_broken(working: set) -> int:
    n_wrong_counts = sum(len(working.intersection(group)) != count for group, count in EXACTLY)
    return n_wrong_counts + sum(working.issuperset(pair) for pair in NEVER_BOTH)


def main() -> None:
    model = build()
    result = gsa.minimize(model)
    working = {label for label, is_on in zip(model.labels, result.x.tolist(), strict=True) if is_on}

    print(" ", *(f"{day:6}" for day in DAYS))
    for nurse in NURSES:
        shifts = [next((shift for shift in NEEDED if (nurse, day, shift) in working), "-") for day in DAYS]
        print(nurse, *(f"{shift:6}" for shift in shifts))
    reluctance = sum(RELUCTANCE[label] for label in working)
    print(f"Reluctance {reluctance}, with {count_broken(working)} rules broken.")


if __name__ == "__main__":
    main()
