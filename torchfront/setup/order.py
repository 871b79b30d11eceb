"""Finding out whether rows may be shuffled and cut, by doing so and comparing gradients.

Gradients show what values hide: at the start, a loss is mostly the targets' own variance.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm as norm

from ..base.arrays import Indices, as_index
from ..base.attempts import attempt
from ..base.box import Box
from ..evaluation.backend_choice import work_of
from ..evaluation.probe import GRADIENT_TOLERANCE, Reading, Verdict, probe
from ..evaluation.regrouping import read
from ..loading.batch import Batch
from ..loading.data import Data
from ..models.function import Function
from ..sets.member import Member

# The first trial takes as many leading rows as this work allows; see ``work_of``.
_TRIAL_WORK, _FEWEST_ROWS, _MOST_ROWS = 2**21, 32, 2048
# A shuffle is compared with up to this many other random draws.
_DRAWS = 8
# The given order is special if it is this many times as far from some shuffles as they are apart.
_SPECIAL, _SHUFFLES = 3, 6
# Parts reproduce the whole if they miss it by at most this share of what a shuffle does.
_MISS, _MOST_PARTS = 0.25, 8


class OrderedRows(NamedTuple):
    """Rows in the user's order."""

    size: int
    take: Callable[[Indices, int], Batch]
    """Makes a batch of some of them, on the draw of that number if a loader collates at random."""

    @classmethod
    def of_tensors(cls, data: Data) -> "OrderedRows":
        return cls(
            data.count_rows(), lambda rows, draw: data.take(as_index(rows, torch.device("cpu")))
        )

    @classmethod
    def of_batches(cls, data: Data, count: int) -> "OrderedRows":
        def take(rows: Indices, draw: int) -> Batch:
            (drawn,) = data.regrouped(range(count), lambda x: [rows[rows < sum(x)]] * (1 + draw))
            return drawn[-1]

        assert data.loader is not None
        return cls(sum(data.loader.rows[:count]), take)


class Order:
    def __init__(self, function: Function, point: Tensor, box: Box, rows: OrderedRows) -> None:
        self._function, (self._count, self._batch) = function, rows
        self._points = [box.nearby(point, share) for share in (0.1, 0.3)]
        self._rng = np.random.default_rng(0)

    def matters(self, batch_size: int | None) -> bool:
        """Whether the objectives change when the rows are shuffled, at each of two points."""
        for size in dict.fromkeys([self._trial_size(batch_size or _FEWEST_ROWS), self._count]):
            # They may need all rows, or be undefined off the start.
            given = attempt(partial(self._slopes, rows := np.arange(size)))
            if isinstance(given, Tensor) and (size == self._count or given.any(1).all()):
                return not (self._survives(rows, 0, given) or self._survives(rows, 1))
        return False

    def survives_cuts(self, size: int) -> bool:
        """Whether random parts of about ``size`` rows, each in its order, stand for the whole.

        They do for a Cox loss on sorted rows, and for a loss on pairs of rows in no special order.
        They do not for a sequence or a graph.
        """
        count = self._count
        parts = int(np.clip(round(count / size), 2, _MOST_PARTS))
        cuts = map(np.sort, np.array_split(self._rng.permutation(count), parts))
        orders = [self._rng.permutation(count) for _ in range(_SHUFFLES)]
        found = attempt(partial(self._each, [np.arange(count), *cuts]))
        if isinstance(found, Exception):
            return False
        given, total = found[0], torch.stack(found[1:]).sum(0)
        length = norm(given, dim=1)
        # The objectives may be means or sums.
        miss = torch.minimum(norm(total / parts - given, dim=1), norm(total - given, dim=1))
        if isinstance(shuffles := attempt(partial(self._each, orders)), Exception):
            # They insist on their order, as packed sequences do.
            return bool((miss <= _MISS * length).all())
        moved = torch.stack([norm(x - given, dim=1) for x in shuffles]).mean(0)
        apart = torch.stack([norm(a - b, dim=1) for a, b in combinations(shuffles, 2)]).mean(0)
        ordinary = moved <= GRADIENT_TOLERANCE * length + _SPECIAL * apart
        return bool((ordinary | (miss <= _MISS * moved.minimum(length))).all())

    def _survives(self, rows: np.ndarray, point: int, given: Tensor | None = None) -> Verdict:
        def slopes(rows: np.ndarray, draw: int = 0, known: Tensor | None = None) -> Reading:
            found = self._slopes(rows, point, draw) if known is None else known
            return Reading(np.empty((1, 0)), found[None])

        redraws = [partial(slopes, rows, draw) for draw in range(1, _DRAWS + 1)]
        shuffled = partial(slopes, self._rng.permutation(rows))
        return probe(partial(slopes, rows, known=given), [shuffled], redraws)

    def _trial_size(self, size: int) -> int:
        def few() -> int:
            return work_of(self._function, self._points[0], self._batch(np.arange(size), 0))

        if self._count <= size or isinstance(work := attempt(few), Exception):
            return self._count
        return min(max(size * (_TRIAL_WORK // work), _FEWEST_ROWS), _MOST_ROWS, self._count)

    def _each(self, selections: list[np.ndarray]) -> list[Tensor]:
        return [self._slopes(rows) for rows in selections]

    def _slopes(self, rows: np.ndarray, point: int = 0, draw: int = 0) -> Tensor:
        """Return the Jacobian, or the values of a model that has no backward pass in eval mode."""
        member = Member(self._points[point], {})
        batches = [self._batch(rows, draw)]
        values, slopes = read(self._function, member, batches, draw, gradients=True)
        return (torch.from_numpy(values).T if slopes is None else slopes[0]).nan_to_num(0, 0, 0)
