"""What the stochastic search hands from step to step, and the decisions that follow from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...sets.member import Archive
from .origin import Origin
from .shampoo import Rates


class Shares(NamedTuple):
    """One number for each kind of work."""

    trunk: float
    branches: float
    blends: float


# What each kind gets whether or not it gains. The trunk may have to get worse before it gets
# better, and the branches have to find out whether the front is wider than it looks.
_FLOORS = Shares(trunk=0.3, branches=0.2, blends=0.05)
# What a blend gains, the next scout mostly overtakes.
_LASTING = Shares(trunk=1.0, branches=1.0, blends=0.2)
# Factors on the step and on the decay, tried in turn. One that wins is tried again.
_CHALLENGES = ((1, 3), (1 / 2, 1), (1, 1 / 3), (2, 1))
USUAL_RATES = Rates(step=0.06, decay=0.002)
"""They suit a fresh network. The pilot may shorten the step, and the trunk's races tune both."""


@dataclass(frozen=True)
class Plan:
    trunk: Archive
    """The member that the trunk has come to. It goes on from there even if that is dominated."""
    parents: Archive
    """The members that scouts start from and blends are made of, none of which is a blend.

    Choosing among blends of blends would train the weights by their scores, and so fit them to eval
    mode, to the scoring draw and to the validation rows.
    """
    origin: Origin
    """What decay pulls towards, and the scales of which steps are a share."""
    rates: Rates
    challenge: int
    """Counts through the changes to the rates."""
    promise: Floats
    """What a branch to each objective's end, and one to a gap, may gain; infinite until tried."""
    steps: float
    """The work so far, in training steps."""
    units: Floats
    """In which scouts compare the objectives."""
    yields: Floats
    """The hypervolume that each kind of work gained per training step, in the last step."""
    scoring_credit: float
    """Saved up for passes over the training data: with early stopping the work for scoring members
    there, and otherwise the evaluations for the paper's steps."""
    spreads: Floats
    """The units of the constraints' elements."""

    @classmethod
    def start(cls, front: Archive, centre: Archive, origin: Origin, spreads: Floats) -> "Plan":
        """Return the plan with which a pilot sets out."""
        return cls(
            trunk=centre,
            parents=front,
            origin=origin,
            rates=USUAL_RATES,
            challenge=0,
            promise=np.full(front.values.shape[1] + 1, np.inf),
            steps=0.0,
            units=np.where(front.values != 0, np.abs(front.values), 1).max(0),
            yields=np.array(Shares(1.0, 0.0, 0.0)),
            scoring_credit=0.0,
            spreads=spreads,
        )

    def piloted(self, trunk: Archive, rates: Rates, units: Floats) -> "Plan":
        """A short pilot may have been too wary, so a shortened step first races a longer one."""
        challenge = -1 if rates.step < USUAL_RATES.step else 0
        return replace(self, trunk=trunk, rates=rates, challenge=challenge, units=units)

    @property
    def shares(self) -> Shares:
        """Divide the next step's work: each kind gets its floor, and the rest goes by yield."""
        floors, merit = np.array(_FLOORS), self.yields * _LASTING
        merit = merit if merit.sum() > 0 else floors
        return Shares(*(floors + (1 - floors.sum()) * merit / merit.sum()).tolist())

    def challengers(self, count: int) -> list[Rates]:
        """Return the next ``count`` rates to race against the present ones."""
        changes = [change for change in _CHALLENGES if self.rates.decay or change[1] == 1]
        if self.rates.step <= USUAL_RATES.step / 4:
            changes[-1] = (4, 1)  # A step that is far below the usual one returns faster.
        turns = range(self.challenge, self.challenge + count)
        return [self.rates.scaled(*changes[turn % len(changes)]) for turn in turns]
