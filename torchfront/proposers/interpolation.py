"""Points on the line through two members, which fill the front for one value each."""

from collections.abc import Callable, Iterator

import numpy as np

from ..base.box import Box
from ..base.capacity import most_kept
from ..base.kinds import Kind
from ..sets.member import Member
from ..sets.population import Population
from .proposer import Context, Proposer, Score
from .targets import neighbours

# More points than this for each parent, or in all, mostly fall into the same gaps.
_PER_PARENT, _MOST = 8, 200
# Where on the line they lie, with the parents at 0 and 1.
_BETWEEN, _BEYOND = (0.15, 0.85), (-1, 2)
# With exact gradients, this share may lie beyond its parents, and so extend the front.
_EXTRAPOLATED = 0.15
# With noise, this share is of any two members, which averages out the noise of their training.
_ANY_PAIR = 0.3


class Interpolation(Proposer):
    kinds = (Kind.INTERPOLATION,)

    def __init__(
        self,
        score: Score,
        cost: float,
        box: Box,
        trained: Callable[[], Population] | None = None,
        mutants: Callable[[int, Population, Context], list[Member]] | None = None,
    ) -> None:
        """Each point takes this ``cost`` in work. The parents are the front, or the ``trained``.

        Half of the points are any ``mutants``, which are scored in the same call.
        """
        self._score, self._cost, self._box = score, cost, box
        self._trained, self._mutants = trained, mutants

    def __call__(self, context: Context) -> Iterator[Population]:
        front = context.front
        parents = context.inside(self._trained() if self._trained else front)
        most = min(_PER_PARENT * len(parents), most_kept(len(self._box.lower)), _MOST)
        count = round(min(context.allotment.work / self._cost, most))
        if count < 1 or len(parents) < 2:
            return
        members = self._mutants(count // 2, parents, context) if self._mutants else []
        members += self._on_lines(count - len(members), parents, context)
        yield self._score(members, front, refit=True)

    def _on_lines(self, count: int, parents: Population, context: Context) -> list[Member]:
        rng, size = context.rng, len(parents)
        a, b = neighbours(count, parents.values, context.normalization, rng)
        places, draws = rng.uniform(*_BETWEEN, count), rng.random(count)
        if self._trained:
            b = np.where(draws < _ANY_PAIR, (a + rng.integers(1, size, count)) % size, b)
        else:
            places = np.where(draws < _EXTRAPOLATED, rng.uniform(*_BEYOND, count), places)
        triples = zip(a.tolist(), b.tolist(), places.tolist(), strict=True)
        members = (parents.members[i].towards(parents.members[j], t) for i, j, t in triples)
        return [Member(self._box.clamp(point), buffers) for point, buffers in members]
