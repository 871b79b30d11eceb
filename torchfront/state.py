"""Everything that the next step depends on. A step builds a new state and never edits the old."""

from dataclasses import dataclass

from .arrays import Floats
from .frame import Frame
from .history import History
from .pool import Pool
from .search.step import SearchState


@dataclass(frozen=True)
class Gauge:
    """The run's fixed measure of hypervolume."""

    reference: Floats
    scale: Floats

    @classmethod
    def of(cls, frame: Frame, size: int) -> "Gauge":
        """Take the user's reference, or else leave room around the first front of that size."""
        if frame.given:
            return cls(frame.horizon, frame.width)
        scale = frame.scale if size > 1 else frame.width
        return cls(frame.ideal + scale, scale)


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
