"""Everything that the next step depends on. A step builds a new state and never edits the old."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..method.history import History
from ..optim.local import WarmStart
from ..proposers.exact.weighted_sum import WeightedSumState, loss_weights
from ..proposers.search import SearchState
from ..sets.cap import greedy, reference_for
from ..sets.normalization import Normalization
from ..sets.population import Population
from ..sets.volume import hypervolume


@dataclass(frozen=True)
class Indicator:
    """The run's fixed measure of hypervolume."""

    reference: Floats
    scale: Floats

    @classmethod
    def of(cls, normalization: Normalization, close: bool) -> "Indicator":
        """Take the user's reference, or else leave room around the front: little if ``close``."""
        if normalization.goal is not None:
            return cls(normalization.goal, normalization.cap_reference - normalization.ideal)
        if normalization.given:
            return cls(normalization.nadir, normalization.cap_reference - normalization.ideal)
        scale = normalization.scale if close else normalization.width
        return cls(normalization.ideal + scale, scale)

    def volume(self, values: Floats) -> float:
        return hypervolume(values, self.reference, self.scale)


@dataclass(frozen=True)
class State:
    step: int
    evaluations: float
    seconds: float
    seed: int
    """With the step number, it seeds all of a step's random draws."""
    population: Population
    history: History
    """These two are in values on the training data."""
    validation: Population | None
    """The nondominated among all members that were scored on the validation data."""
    early_stopping: bool
    """Whether that is the result. The search and the record are then in validation values."""
    search: SearchState
    record: Floats
    """The front's values when it last improved."""
    idle: int = 0
    """Steps since then."""
    indicator: Indicator | None = None
    """None until the first step, and final once the search's payoff table is complete."""
    credit: float = 0.0
    """The passes over the training rows that early stopping has saved up for its training front."""
    interrupted: Population | None = None
    """The ``result`` with what a step had found when it was interrupted. No step starts from it."""

    def rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.step])

    @property
    def result(self) -> Population:
        """The front after the last whole step, or the closest point while none is feasible."""
        return self._validated or self.population.rows(self.history.front)

    @property
    def best(self) -> Population:
        """The front that the user gets."""
        return self.interrupted or self.result

    @property
    def result_values(self) -> Floats:
        """Those of ``result``, without a copy of its points."""
        return (
            best.values if (best := self._validated) else self.population.values[self.history.front]
        )

    def result_rows(self, rows: Indices) -> Population:
        """Some members of ``result``, without a copy of the others."""
        best = self._validated
        return best.rows(rows) if best else self.population.rows(self.history.front[rows])

    @property
    def violation(self) -> float:
        """0 once a feasible member is known, and until then the least violation."""
        best = self._validated
        return float(
            (best.violation if best else self.population.violation[self.history.front]).min()
        )

    @property
    def _validated(self) -> Population | None:
        return self.validation if self.early_stopping else None

    @property
    def normalization(self) -> Normalization | None:
        return self.search.normalization

    @property
    def loss_weights(self) -> Floats | None:
        """The weights under which the losses fell together, if they did."""
        return loss_weights(self.search.part(WeightedSumState))

    def cap_reference(self, values: Floats) -> Floats:
        """Return the hypervolume's reference point for choosing among members with these values."""
        if self.normalization is None:
            return reference_for(values)
        return self.normalization.fitted(values).cap_reference

    def worthiest(self, values: Floats, count: float) -> Indices:
        """Return the rising indices of the rows that add most volume: one, or up to ``count``."""
        if len(values) <= max(count, 1):
            return np.arange(len(values))
        return np.sort(greedy(values, max(int(count), 1), self.cap_reference(values)))

    def with_normalization(self, normalization: Normalization) -> "State":
        return replace(self, search=self.search._replace(normalization=normalization))

    def restarted(self, front: Population) -> "State":
        """Go on from another front, without the Jacobians and curvature that no longer hold."""
        front = Population.of(front.members, front.values, front.constraints, front.violation)
        kept = (x for x in self.search.parts if not isinstance(x, WarmStart | WeightedSumState))
        search = self.search._replace(parts=tuple(kept))
        return replace(self, population=front, history=History.start(front), search=search)

    def afresh(self) -> "State":
        """Go on without what the search and the stopping rule learnt from other values."""
        return replace(
            self, search=SearchState(), indicator=None, idle=0, record=self.result_values
        )
