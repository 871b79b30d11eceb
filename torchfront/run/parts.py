"""What set-up hands to a run."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..base.arrays import Indices
from ..evaluation.meter import Meter
from ..evaluation.problem import CountedProblem
from ..evaluation.samples import AllRows
from ..loading.fingerprints import remembered


@dataclass(frozen=True)
class Parts:
    problem: CountedProblem
    validation: CountedProblem | None
    """The same objectives on the validation data, which the run's budget does not count."""
    start: Tensor
    """A point at which the objectives are known to run."""
    split_seed: int
    """By which any share of the rows was held out."""
    stochastic: bool
    """Whether members move by minibatch training, and take the paper's steps in a subspace."""
    repeatable: bool
    """Whether two evaluations of the start agreed."""
    flat: Indices
    """The objectives that had no gradient, and were constant, around the start."""

    def scorer(self, held_out: bool) -> CountedProblem:
        """Return the problem on any validation rows if ``held_out``, else on the training rows."""
        return self.validation if held_out and self.validation else self.problem

    def meter(self, held_out: bool) -> Meter:
        """Return what measures metrics on those rows, which may be a sample."""
        return self._meters[held_out and self.validation is not None]

    def all_rows(self, held_out: bool) -> AllRows:
        return self._all_rows[held_out and self.validation is not None]

    @property
    def sample_sizes(self) -> list[int]:
        """Of the training and the validation data; 0 for all rows."""
        return [x.data.sample_size if x else 0 for x in (self.problem, self.validation)]

    @cached_property
    def fingerprints(self) -> list[Indices]:
        """Of some training and validation rows, by which ``certify`` knows them again."""
        return [one for x in (self.problem, self.validation) if x for one in remembered(x.data)]

    @cached_property
    def _meters(self) -> list[Meter]:
        return [Meter(x.function, x.data) for x in (self.problem, self.validation) if x]

    @cached_property
    def _all_rows(self) -> list[AllRows]:
        return [AllRows(self.scorer(bool(i)), x, self.start) for i, x in enumerate(self._meters)]
