"""How much work a step does, and how that is divided among the proposers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base.kinds import Kind
from .proposer import Allotment, Proposer

# A step's work is this share of all work so far: early steps react soon to what they find, and late
# ones are large enough to hide the cost of a call.
_GROWTH = 0.35
# A step is the last if the budget would not also pay for this share of another.
_SMALLEST_STEP = 0.5


class Share(NamedTuple):
    floor: float
    """What a kind of work gets whether or not it gains."""
    credit: float = 0.0
    """How much its gains count, when what the floors leave is divided."""


def divide(shares: Mapping[Kind, Share], gains: Mapping[Kind, float]) -> dict[Kind, float]:
    """Return shares that add up to 1, by probability matching (Goldberg, 1990).

    Each kind has its floor, and the rest goes by the ``gains`` in hypervolume per unit of work.
    """
    floors = np.array([share.floor for share in shares.values()])
    merits = np.array([share.credit * gains.get(kind, 0.0) for kind, share in shares.items()])
    if merits.any():
        floors = floors + (1 - floors.sum()) * merits / merits.sum()
    return dict(zip(shares, (floors / (floors.sum() or 1)).tolist(), strict=True))


class Scheduler:
    def __init__(
        self, shares: Mapping[Kind, float], done: float, least: float, most: float
    ) -> None:
        """Plan a step of ``least`` to ``most`` work, after this much has been ``done``."""
        self._shares, self._total = shares, max(min(_GROWTH * done, most), least)
        self.last = False
        """Whether the step has turned out to be the last."""
        self.wanted = 0.0
        """The work that its proposers asked for."""

    def allotment(self, *kinds: Kind) -> Allotment:
        share = sum(self._shares.get(kind, 0.0) for kind in kinds)
        return Allotment(share * self._total, share)

    def turns(
        self, proposers: Sequence[Proposer], affordable: Callable[[], float]
    ) -> Iterator[tuple[Proposer, Allotment]]:
        """Yield each proposer with its work. A last step divides what is still ``affordable``.

        It goes by the shares alone, since the least that each proposer wants may not be there.
        """
        offers = [self.allotment(*proposer.kinds) for proposer in proposers]
        wanted = [x.wants(work, share) for x, (work, share) in zip(proposers, offers, strict=True)]
        claims = [offer.work or own for offer, own in zip(offers, wanted, strict=True)]
        self.wanted = sum(wanted)
        for i, (proposer, offer) in enumerate(zip(proposers, offers, strict=True)):
            left, work = affordable(), wanted[i]
            self.last |= left < sum(wanted[i:]) + _SMALLEST_STEP * self.wanted
            if self.last and work:
                work = left * claims[i] / sum(claims[i:])
            yield proposer, Allotment(work, offer.share)
