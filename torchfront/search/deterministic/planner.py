"""One search step: plan the effort, send the scouts, and offer what they find to X̂."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Indices
from ...evaluation.evaluator import Evaluator
from ...sets.dominance import crowding
from ...sets.pool import Pool
from ...sets.region import Region
from .. import placement
from ..mutation import blend
from ..scouts.points import ScoutPoints
from ..scouts.protocol import Carryover, Scouts
from ..scouts.sweep import SWEEP_COST
from .effort import Effort, Kind
from .launches import Launcher

# A step's scouts get this share of all evaluations so far: early steps are quick to react, and
# late ones are wide enough to hide the cost of a call.
_GROWTH = 0.25
_LOCKSTEP_WORK = 2**19
_FIRST_LANES, _MOST_LANES = 12, 64
_MOST_BLENDS = 200
_MEMBER_COST = 10
"""About what the paper's steps cost on one member."""


class SearchState(NamedTuple):
    effort: Effort
    memory: Carryover


class SearchStep:
    def __init__(
        self,
        evaluator: Evaluator,
        scouts: Scouts,
        pool: Pool,
        front: Indices,
        region: Region,
        state: SearchState,
        rng: np.random.Generator,
    ) -> None:
        self._evaluator, self._scouts, self._pool = evaluator, scouts, pool
        self._region, self._rng = region, rng
        self._members, self._before = self._inside(front), pool.values[front]
        self._volume = self._region.volume(self._before)
        self._paper_cost = int((~pool.solved[front]).sum()) + _MEMBER_COST
        self._parallel, self._allowance = _formation(evaluator, scouts)
        dearest = max(SWEEP_COST, self._paper_cost)
        self._effort = state.effort.funded(
            _floors(evaluator), self._parallel * self._allowance, dearest
        )
        self._memory = state.memory

    @property
    def state(self) -> SearchState:
        return SearchState(self._effort, self._memory)

    @property
    def paper_is_due(self) -> bool:
        """Whether the paper's steps run in this iteration: always, except on a long loader.

        There each of their evaluations is a pass over the data, so they save up for their turn.
        """
        affordable = max(self._effort.credit[Kind.PAPER], self._allowance)
        nearly_spent = self._evaluator.budget.left < 2 * self._parallel
        return not self._evaluator.data.in_batches or self._paper_cost <= affordable or nearly_spent

    def members_to_process(self) -> Indices:
        """Choose the members that take the paper's steps beside the least stationary one."""
        count = np.clip(self._effort.credit[Kind.PAPER] // _MEMBER_COST, 0, len(self._members))
        room = np.minimum(crowding(self._pool.values[self._members]), 1) + 1e-9
        return self._rng.choice(self._members, int(count), replace=False, p=room / room.sum())

    def record_paper(self, candidates: Indices, cost: float) -> None:
        self._effort.record(Kind.PAPER, self._gain(self._pool.values[candidates]), cost)

    def run(self, candidates: Indices) -> Indices:
        """Return X̂ with what the scouts and the blends found."""
        return self._blend(self._send_scouts(candidates))

    def _send_scouts(self, candidates: Indices) -> Indices:
        evaluator, effort = self._evaluator, self._effort
        if evaluator.exhausted:
            return candidates
        overheads = np.where(np.arange(Kind.BLEND) == Kind.SWEEP, SWEEP_COST, 0.0)
        prices = np.where(_floors(evaluator)[: Kind.BLEND] > 0, overheads + self._allowance, np.inf)
        kinds = effort.draw(self._parallel, prices, min(evaluator.budget.left, 1e300))
        launcher = Launcher(evaluator, self._pool, self._members, self._region, self._rng)
        launch = launcher.launch(kinds, int(effort.launches[Kind.END]))
        effort.launches += np.bincount(kinds, minlength=len(Kind))
        seed = int(self._rng.integers(2**31))
        outcome = self._scouts.scout(launch, self._allowance, self._memory, seed)
        if outcome is None or (found := outcome.found) is None:
            return candidates
        self._memory = outcome.memory
        # A scout that stops early is cheap, but it still kept another out of its lane.
        costs = outcome.costs + overheads[kinds] + self._allowance / 4
        for kind in map(Kind, set(kinds.tolist())):
            gain = self._gain(found.values[kinds[found.scout] == kind])
            effort.record(kind, gain, costs[kinds == kind].sum())
        return found.offer(candidates, self._pool, self._region)

    def _blend(self, candidates: Indices) -> Indices:
        pool, members = self._pool, self._inside(candidates)
        count = int(min(self._effort.credit[Kind.BLEND] / 2, 2 * len(members), _MOST_BLENDS))
        if count < 1 or len(members) < 2 or self._evaluator.exhausted:
            return candidates
        a, b = placement.neighbours(count, pool.values[members], self._region, self._rng)
        points = blend(
            pool.points[members[a]], pool.points[members[b]], self._evaluator.box, self._rng
        )
        found = ScoutPoints.unrated(points, self._evaluator.values(points)).finite()
        merged = found.offer(candidates, pool, self._region)
        gain = self._region.volume(pool.values[merged]) - self._region.volume(
            pool.values[candidates]
        )
        # A survivor will cost a Jacobian as well, since nothing bounds its θ.
        self._effort.record(
            Kind.BLEND, gain, count + np.isin(merged, candidates, invert=True).sum()
        )
        return merged

    def _inside(self, members: Indices) -> Indices:
        return members[(self._pool.values[members] <= self._region.reference).all(1)]

    def _gain(self, values: Floats) -> float:
        return self._region.volume(np.concatenate([self._before, values])) - self._volume


def _formation(evaluator: Evaluator, scouts: Scouts) -> tuple[int, float]:
    """Return how many scouts to send, and the evaluations for each. They lengthen, then widen."""
    least = max(2, evaluator.ranks.size)
    widest = max(least, min(_MOST_LANES, _LOCKSTEP_WORK // evaluator.work))
    first = max(least, min(_FIRST_LANES, widest)) if evaluator.vectorized else least
    wish = _GROWTH * evaluator.budget.used
    allowance = scouts.allowance(wish / first)
    parallel = min(max(first, wish / allowance), widest, evaluator.budget.left / allowance)
    return max(least, int(parallel) // evaluator.ranks.size * evaluator.ranks.size), allowance


def _floors(evaluator: Evaluator) -> Floats:
    """Return the share of the evaluations that each kind gets whether or not it gains."""
    # A network's weights interact too much for a mutation to pay, but a few are still tried.
    escape = 0.005 if evaluator.function.layout else 0.15
    # A mutation would undo what a gradient hook does, such as keeping pruned weights at zero.
    escape *= not evaluator.function.has_hooks
    if evaluator.data.in_batches:
        return np.array([0.04, 0.25, 0.1, escape, 0, 0.03, 0.08])
    return np.array([0.04, 0.25, 0.1, escape, escape, 0.03, 0.03])
