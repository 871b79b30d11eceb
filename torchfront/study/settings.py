"""What a study runs: the methods, the instances, the budget and the presets."""

from dataclasses import dataclass
from typing import NamedTuple

from .. import problems

# Each method's memory M; None is the monotone FPD.
METHODS = {"FPD": None, "FPD_NMT_2": 2, "FPD_NMT_4": 4, "FPD_NMT_20": 20}

PAPER_SIZES = (5, 6, 8, 10, 12, 15, 17, 20, 25, 30, 35, 40, 45, 50, 100, 200, 300, 500, 1000, 5000)

# The instances on which Appendix C compares the memories.
SUBSET_PROBLEMS = ("CEC09_1", "CEC09_3", "JOS_1", "MAN", "ZDT_1", "ZDT_3")
SUBSET_SIZES = (5, 50, 500, 5000)


class StudyError(Exception):
    """The study cannot go on as asked; the message says what to change."""


class Run(NamedTuple):
    """One method on one instance."""

    problem: str
    n: int
    method: str

    @property
    def name(self) -> str:
        return f"{self.problem}-n{self.n}-{self.method}"


@dataclass(frozen=True)
class StudySettings:
    """Everything that decides a study's results. The budgets are per run."""

    problems: tuple[str, ...]
    sizes: tuple[int, ...]
    seconds: float | None = None
    evals: int | None = None
    wave_size: int | None = None
    solver: str = "native"

    def runs(self) -> list[Run]:
        """Small instances first; an instance's methods in a row, so that they share the load."""
        return [Run(p, n, method) for n in self.sizes for p in self.problems for method in METHODS]


PRESETS = {
    "quick": StudySettings(SUBSET_PROBLEMS, (5, 50), seconds=4.0),
    "standard": StudySettings(tuple(problems.names()), (5, 10, 30, 50, 100, 500), seconds=2.5),
    "full": StudySettings(tuple(problems.names()), PAPER_SIZES, seconds=60.0),
}
