"""Everything that the next step depends on. A step builds a new state and never edits the old."""

from dataclasses import dataclass

from .arrays import Floats
from .frame import Frame
from .history import History
from .member import Archive
from .pool import Pool
from .search.step import SearchState
from .search.stochastic.plan import Plan
from .volume import hypervolume


@dataclass(frozen=True)
class Gauge:
    """The run's fixed measure of hypervolume."""

    reference: Floats
    scale: Floats

    @classmethod
    def of(cls, frame: Frame, close: bool) -> "Gauge":
        """Take the user's reference, or else leave room around the front: little if ``close``."""
        if frame.given:
            return cls(frame.horizon, frame.width)
        scale = frame.scale if close else frame.width
        return cls(frame.ideal + scale, scale)

    def volume(self, values: Floats) -> float:
        return hypervolume(values, self.reference, self.scale)


@dataclass(frozen=True)
class State:
    step: int
    evaluations: float
    seconds: float
    seed: int
    """With the step number, it seeds all of a step's random draws."""
    pool: Pool
    history: History
    search: SearchState
    frame: Frame | None
    """None until the first step has run the pilot, and so is the gauge."""
    gauge: Gauge | None
    piloted: bool
    """False while no budget has allowed a whole pilot; frame and gauge are then provisional."""
    record: Floats
    """The front's values when it last improved."""
    idle: int
    """Steps since then."""
    validation: Archive | None
    """The nondominated among all members that were scored on the validation data."""
    plan: Plan | None
    """What the stochastic search hands to its next step."""

    def result(self, early_stopping: bool) -> Floats:
        """Return the values of the front that the run would give."""
        if early_stopping and self.validation:
            return self.validation.values
        return self.pool.values[self.history.front]
