"""What a step and a run tell their caller."""

from dataclasses import dataclass
from enum import StrEnum


@dataclass(frozen=True)
class StepReport:
    """The outcome of one iteration."""

    step: int
    """Iterations done, this one included."""
    hypervolume: float
    """Of the new front, against the run's fixed ``reference``."""
    size: int
    """Members of the new front."""
    stationarity: float
    """Θ, the least θ before the paper's steps: in all variables, or in a stochastic run in a
    subspace of trained members. It is NaN if the step could take no Jacobian."""
    evaluations: int
    """Values plus Jacobians so far, one each per point."""
    processed: int
    """Members that took the paper's steps."""
    evaluations_per_point: float
    """Trial points of the paper's line searches per processed member; NaN if there was none."""
    line_searches: int
    """Armijo searches that found a step."""
    mean_step_size: float
    """Their mean step size; NaN if there was none."""
    seconds: float
    """Time spent in steps so far."""
    validation_hypervolume: float | None = None
    """Of the new front on the ``validation`` data, if there is any."""
    violation: float = 0.0
    """While no feasible point is known, the least miss of a limit; the front then has size 0."""


class StopReason(StrEnum):
    """Why ``run`` ended. Each compares equal to its name in lower case."""

    MAX_STEPS = "max_steps"
    MAX_SECONDS = "max_seconds"
    MAX_EVALS = "max_evals"
    CALLBACK = "callback"
    """The callback returned True."""
    CONVERGED = "converged"
    """The front stopped improving, and every member is stationary to within sigma."""
    STALLED = "stalled"
    """The front stopped improving short of stationarity, as kinks, rounding or the cap make it."""
    UNBOUNDED = "unbounded"
    """An objective keeps falling, far below -1e15: bounds or a sign are probably missing."""
    INTERRUPTED = "interrupted"
    """Ctrl-C or an exception, which ``run`` passes on. The last complete step is kept."""
