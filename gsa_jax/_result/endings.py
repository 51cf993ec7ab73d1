"""What a result says when there is reason to doubt that its search has seen the minimum."""

import numpy as np

from gsa_jax._core.state import Survey
from gsa_jax._core.status import MESSAGES, Status

_REMEDIES = {
    Status.N_STEPS: "Allow a longer search, with max_time or n_steps, or compare a few keys.",
    Status.MAX_EVALS: "Raise max_evals, or leave it out for the default budget.",
    Status.MAX_TIME: "Raise max_time, or leave it out for the default budget.",
    Status.PATIENCE: "Raise patience, or leave it out for the default budget.",
    Status.CALLBACK: "Let the search go on for longer.",
}
CUT_SHORT = tuple(_REMEDIES)  # The endings that say nothing of how good the best value is.
_FEWEST_STARTS = 4  # That must be undefined for their share to be told.
_LARGE_SHARE = 0.25


def unconfirmed(status: Status, n_agreeing: int | None) -> str:
    """The rule that ended the search, what its evidence lacks, and what to try.

    `n_agreeing` is None for a method that has no rounds.
    """
    remedy = _REMEDIES[status]
    if n_agreeing is None:
        reason = "GSA does not test it"
        remedy = "The default method does, or you can compare a few keys."
    elif n_agreeing <= 1:
        reason = "the search found it only once"
    else:
        reason = f"{n_agreeing} independent restarts reached it, which is not yet enough evidence"
    return (
        f"{MESSAGES[status]} The best value is not confirmed, and a lower one may exist: {reason}. {remedy}"
    )


def of_restarts(status: Status, converged: np.ndarray, *, is_best_converged: bool, n_agreeing: int) -> str:
    """How the descents ended, and what that says of the best value."""
    sentences = [] if status == Status.N_STEPS else [MESSAGES[status]]
    sentences.append(
        f"Of {len(converged):,} starts, {converged.sum():,} ended at a minimum "
        f"and {n_agreeing:,} reached the best value."
    )
    if not is_best_converged:
        sentences.append("The best descent had not converged, so more steps may lower it.")
    elif n_agreeing <= 1:
        sentences.append("A lower one may exist: try more starts, or the default method.")
    return " ".join(sentences)


def measured(n_values: int, n_undefined: int) -> str:
    if n_values + n_undefined < 2:
        return "x was not measured again, so fun is the search's own estimate, and may be too low."
    if n_undefined >= n_values:
        return (
            f"Measured again, x was undefined in {n_undefined:,} of {n_values + n_undefined:,} evaluations."
        )
    left_out = f", and leaves out {n_undefined:,} that were undefined" if n_undefined else ""
    return (
        f"fun is the mean of {n_values:,} fresh evaluations at x{left_out}. "
        "A longer search may find a lower point."
    )


def not_begun(n_starts: int) -> str | None:
    return f"{n_starts:,} starts were never evaluated, and their chains.fun is inf." if n_starts else None


def of_batch(statuses: np.ndarray, is_unconfirmed: np.ndarray) -> str:
    """How many runs ended each way."""
    codes, counts = np.unique(statuses, return_counts=True)
    sentences = [f"{n} of {statuses.size}: {MESSAGES[code]}" for code, n in zip(codes, counts, strict=True)]
    if is_unconfirmed.any():
        sentences.append(
            f"In {is_unconfirmed.sum()} of them the best value is not confirmed, and a lower one may exist. "
            "Allow a longer search, or repeat those runs alone."
        )
    return " ".join(sentences)


def undefined_share(survey: Survey) -> str | None:
    """Words for the share of the starts at which the objective had no value, if that is large."""
    if survey.n_undefined < max(_FEWEST_STARTS, _LARGE_SHARE * survey.n_starts):
        return None
    share = survey.n_undefined / survey.n_starts
    return (
        f"The function was undefined (NaN or inf) at {share:.0%} of the {survey.n_starts} starting points. "
        "If that comes from a solver that fails or from rounding, it may hide a lower minimum."
    )
