"""Finding out whether rows may be shuffled and cut, by doing so and comparing gradients.

Gradients show what values hide: at the start, a loss is mostly the targets' own variance.
"""

from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm as norm

from ..base.arrays import as_index
from ..base.box import Box
from ..evaluation.backend_choice import work_of
from ..loading.batch import Batch
from ..loading.columns import take_rows
from ..models.function import Function

# The first trial takes as many leading rows as this work allows; see ``work_of``.
_TRIAL_WORK, _FEWEST_ROWS = 2**21, 32
# A gradient has changed if it moves by this share of its length, which rounding does not explain,
# and by this many times what any of some other random draws does.
_ROUNDING, _BEYOND_NOISE, _DRAWS = 3e-3, 4, 8
# The given order is special if it is this many times as far from some shuffles as they are apart.
_SPECIAL, _SHUFFLES = 3, 6
# Parts reproduce the whole if they miss it by at most this share of what a shuffle does.
_MISS, _MOST_PARTS = 0.25, 8


class Order:
    def __init__(
        self, function: Function, point: Tensor, box: Box, content: Any, count: int
    ) -> None:
        """``content`` is the objectives' arguments, with ``count`` rows."""
        self._function, self._content, self._count = function, content, count
        self._points = [box.nearby(point, share) for share in (0.1, 0.3)]
        self._rng = np.random.default_rng(0)

    def matters(self, batch_size: int | None) -> bool:
        """Whether the objectives change when the rows are shuffled, at each of two points."""
        for size in dict.fromkeys([self._trial_size(batch_size or _FEWEST_ROWS), self._count]):
            rows = np.arange(size)
            with suppress(Exception):  # They may need all rows, or be undefined off the start.
                given = self._slopes(rows)
                if size == self._count or given.any(1).all():
                    return self._changes(rows, 0, given) and self._changes(rows, 1)
        return False

    def survives_cuts(self, size: int) -> bool:
        """Whether random parts of about ``size`` rows, each in its order, stand for the whole.

        They do for a Cox loss on sorted rows, and for a loss on pairs of rows in no special order.
        They do not for a sequence or a graph.
        """
        count = self._count
        parts = int(np.clip(round(count / size), 2, _MOST_PARTS))
        try:
            given, cuts = self._slopes(np.arange(count)), self._rng.permutation(count)
            total = sum(self._slopes(np.sort(rows)) for rows in np.array_split(cuts, parts))
        except Exception:
            return False
        length = norm(given, dim=1)
        # The objectives may be means or sums.
        miss = torch.minimum(norm(total / parts - given, dim=1), norm(total - given, dim=1))
        try:
            shuffles = [self._slopes(self._rng.permutation(count)) for _ in range(_SHUFFLES)]
        except Exception:  # They insist on their order, as packed sequences do.
            return bool((miss <= _MISS * length).all())
        moved = torch.stack([norm(x - given, dim=1) for x in shuffles]).mean(0)
        apart = torch.stack([norm(a - b, dim=1) for a, b in combinations(shuffles, 2)]).mean(0)
        ordinary = moved <= _ROUNDING * length + _SPECIAL * apart
        return bool((ordinary | (miss <= _MISS * moved.minimum(length))).all())

    def _changes(self, rows: np.ndarray, point: int, given: Tensor | None = None) -> bool:
        given = self._slopes(rows, point) if given is None else given
        try:
            moved = norm(self._slopes(self._rng.permutation(rows), point) - given, dim=1)
        except Exception:
            return True
        changed = moved > _ROUNDING * norm(given, dim=1)
        for draw in range(1, _DRAWS + 1):
            if not changed.any():
                break
            noise = norm(self._slopes(rows, point, draw) - given, dim=1)
            changed &= moved > _BEYOND_NOISE * noise
            if not noise.any():
                break
        return bool(changed.any())

    def _trial_size(self, size: int) -> int:
        if self._count > size:
            with suppress(Exception):
                work = work_of(self._function, self._points[0], self._batch(np.arange(size)))
                return min(max(size * (_TRIAL_WORK // work), _FEWEST_ROWS), self._count)
        return self._count

    def _slopes(self, rows: np.ndarray, point: int = 0, draw: int = 0) -> Tensor:
        """Return the Jacobian, or the values of a model that has no backward pass in eval mode."""
        function, at = self._function, self._points[point][None]
        with function.open(columns=function.outputs.sample, role=f"order {draw}"):
            function.bind_buffers({})
            try:
                found = function.loop.jacobians(at, self._batch(rows))[0]
            except RuntimeError:
                found = function.loop.values(at, self._batch(rows)).T
        return found.nan_to_num(0, 0, 0)

    def _batch(self, rows: np.ndarray) -> Batch:
        return Batch(
            take_rows(self._content, as_index(rows, torch.device("cpu")), self._count), len(rows)
        )
