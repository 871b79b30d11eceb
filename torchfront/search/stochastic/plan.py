"""What the stochastic search hands from step to step, and the decisions that follow from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...sets.population import Population
from ..placement import END_TILTS
from .origin import Origin
from .steps import Rates


class Shares(NamedTuple):
    """One number for each kind of work."""

    trunk: float
    branches: float
    paper: float
    blends: float


# What each kind gets whether or not it gains. The trunk may have to get worse before it gets
# better, and the branches have to find out whether the front is wider than it looks.
_FLOORS = Shares(trunk=0.3, branches=0.2, paper=0.02, blends=0.05)
# What a blend or a step in the span gains, the next scout mostly overtakes.
_LASTING = Shares(trunk=1.0, branches=1.0, paper=0.2, blends=0.2)
# Factors on the step and on the decay, tried in turn. One that wins is tried again.
_CHALLENGES = ((1, 3), (1 / 2, 1), (1, 1 / 3), (2, 1))
USUAL_RATES = Rates(step=0.06, decay=0.002)
"""They suit a fresh network. The pilot may shorten the step, and the trunk's races tune both."""


class Judging(NamedTuple):
    """What differs with the rows that judge the scouts."""

    decay: float
    """A factor on the weight decay."""
    end_tilts: tuple[float, float]
    """The powers of ten between which an end still weighs the other objectives."""
    first_tilt: float
    """The same for the first visit, which shows how wide the front is."""
    slower_margin: float
    """The share of the objectives' ranges by which a smaller step must win a race."""


# On new rows an end gains from what the objectives share. Over a short run a smaller step nearly
# always looks a little better there, but it learns less later.
HELD_OUT = Judging(decay=1.0, end_tilts=(-2, -0.3), first_tilt=-2, slower_margin=0.002)
# A first visit must get past a range that the pilot saw far too short, as for a squared penalty.
FITTING = Judging(decay=0.0, end_tilts=END_TILTS, first_tilt=-5, slower_margin=0.0)


@dataclass(frozen=True)
class Plan:
    trunk: Population
    """The member that the trunk has come to. It goes on from there even if that is dominated."""
    parents: Population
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
    """The work that early stopping has saved up for scoring members on the training data."""
    spreads: Floats
    """The units of the constraints' elements."""
    multipliers: Floats
    """Those with which the trunk ended, and all scouts begin; see ``Prices``."""

    @classmethod
    def start(cls, front: Population, centre: Population, origin: Origin) -> "Plan":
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
            yields=np.array(Shares(1.0, 0.0, 0.0, 0.0)),
            scoring_credit=0.0,
            spreads=np.ones(front.constraints.shape[1]),
            multipliers=np.zeros((2, front.constraints.shape[1])),
        )

    def piloted(self, trunk: Population, rates: Rates, units: Floats, spreads: Floats) -> "Plan":
        """A short pilot may have been too wary, so a shortened step first races a longer one."""
        challenge = -1 if rates.step < USUAL_RATES.step else 0
        return replace(
            self, trunk=trunk, rates=rates, challenge=challenge, units=units, spreads=spreads
        )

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
