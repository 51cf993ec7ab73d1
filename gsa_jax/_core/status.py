"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """The rule that ended a run, or what is wrong with its result. The numbers never change."""

    N_STEPS = 0
    TARGET = 1
    MAX_EVALS = 2
    MAX_TIME = 3
    PATIENCE = 4
    CALLBACK = 5
    INTERRUPTED = 6
    NOT_FINITE = 7
    INFEASIBLE = 8
    UNBOUNDED = 9
    INVALID_INPUT = 10
    CONVERGED = 11
    NOT_REPRODUCED = 12

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.name, spec)


RUNNING = -1  # In place of a status, until a rule ends the run.

MESSAGES = {
    Status.N_STEPS: "Ran all its steps, as n_steps or the default allows.",
    Status.TARGET: "Reached the target.",
    Status.MAX_EVALS: "Spent max_evals.",
    Status.MAX_TIME: "Spent max_time.",
    Status.PATIENCE: "Ran out of patience: the best value had stopped falling.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted. This is the best point so far.",
    Status.NOT_FINITE: "fun was never finite. Check its data, and its value inside the bounds, or give x0.",
    Status.INFEASIBLE: (
        "No feasible point was found. This one has the least violation. If that is only rounding, "
        "raise the Constraint's tol or turn on x64."
    ),
    Status.UNBOUNDED: "fun returned -inf at x, so it has no minimum. Tighten the bounds or guard fun there.",
    Status.INVALID_INPUT: "The traced bounds, starts or settings are invalid. Call outside jit to see why.",
    Status.CONVERGED: "Independent restarts agreed on the best value, and attempts to beat it failed.",
    Status.NOT_REPRODUCED: "The answer is not the function's own.",
}
