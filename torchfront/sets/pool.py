"""Storage for the members of all sets. A point is stored once, and a set is an index array."""

import copy

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, as_index
from ..base.capacity import require_memory
from ..base.constraints import MOST_LINEARISED
from .dominance import best
from .member import Archive, Buffers, Member

# Separate points are joined this many at a time, rather than into a second copy of them all.
_STACKED = 64


class _Rows:
    """A growing tensor whose rows are handed out and taken back."""

    def __init__(self, empty: Tensor) -> None:
        self.tensor = empty
        self.free = np.empty(0, dtype=np.int64)

    def __getitem__(self, rows: Indices) -> Tensor:
        return self.tensor.index_select(0, self._index(rows))

    def put(self, content: Tensor | list[Tensor]) -> Indices:
        if (lacking := len(content) - len(self.free)) > 0:
            old, shape = len(self.tensor), self.tensor.shape[1:]
            size = max(old + lacking, old * 3 // 2, 16)
            require_memory((old + size) * shape.numel(), self.tensor, f"storing {size} members")
            grown = self.tensor.new_empty(size, *shape)
            grown[:old] = self.tensor
            self.tensor, self.free = grown, np.concatenate([self.free, np.arange(old, size)])
        rows, self.free = self.free[: len(content)], self.free[len(content) :]
        if isinstance(content, Tensor):
            self.tensor.index_copy_(0, self._index(rows), content)
            return rows
        for start in range(0, len(rows), _STACKED):
            part = slice(start, start + _STACKED)
            self.tensor.index_copy_(0, self._index(rows[part]), torch.stack(content[part]))
        return rows

    def keeping(self, rows: Indices) -> "_Rows":
        result = _Rows(self.tensor)
        vacant = np.ones(len(self.tensor), dtype=bool)
        vacant[rows] = False
        result.free = np.flatnonzero(vacant)
        return result

    def _index(self, rows: Indices) -> Tensor:
        return as_index(rows, self.tensor.device)


class Pool:
    """Points and Jacobians on the device, and a table of small facts about them on the host."""

    def __init__(self, like: Tensor, m: int, c: int) -> None:
        n, rows = like.shape[-1], m + min(c, MOST_LINEARISED)
        self.points = _Rows(like.new_empty(0, n))
        self._jacobians = _Rows(like.new_empty(0, rows, n))
        self.values = np.empty((0, m))
        self.constraints = np.empty((0, c))
        """The constraints' elements; NaN until measured."""
        self.violation = np.empty(0)
        """Positive only while no feasible member is known."""
        self.held_out = np.empty((0, m))
        """Values on the validation data; NaN until measured."""
        self.weights = np.empty((0, rows))
        """The dual weights of the common direction, one a Jacobian's row, where ``solved``."""
        self.theta = np.empty(0)
        """θ where ``solved`` (NaN for a member set aside), and a lower bound on it elsewhere."""
        self.solved = np.empty(0, dtype=bool)
        self.settled = np.empty(0, dtype=bool)
        """Whether refinement has found no step from here, so that it need not try again."""
        self.curvature: dict[int, tuple[Tensor, ...] | None] = {}
        """The L-BFGS estimates of a few members, or None for one that is to start afresh.

        They are never written to, so offspring hold their parent's very tensors.
        """
        self._jacobian_row = np.empty(0, dtype=np.int64)
        self._buffers: dict[int, Buffers] = {}

    @classmethod
    def like(cls, archive: Archive) -> "Pool":
        return cls(archive.members[0].point, archive.values.shape[1], archive.constraints.shape[1])

    TABLE = (
        *("values", "held_out", "constraints", "violation"),
        *("weights", "theta", "solved", "settled"),
    )

    def fork(self, live: Indices) -> "Pool":
        """Return a pool of the ``live`` members whose changes this one never sees.

        The large tensors are shared: the fork writes only to rows that no live member uses.
        """
        fork = copy.copy(self)
        for name in (*self.TABLE, "_jacobian_row"):
            setattr(fork, name, getattr(self, name).copy())
        rows = self._jacobian_row[live]
        fork.points = self.points.keeping(live)
        fork._jacobians = self._jacobians.keeping(rows[rows >= 0])
        fork._buffers = {i: own for i, own in self._buffers.items() if i in live}
        fork.curvature = {i: own for i, own in self.curvature.items() if i in live}
        return fork

    def add(
        self, points: Tensor | list[Tensor], values: Floats, theta_floor: Floats | float = -np.inf
    ) -> Indices:
        members = self.points.put(points)
        if (extra := len(self.points.tensor) - len(self.values)) > 0:
            for name in (*self.TABLE, "_jacobian_row"):
                column = getattr(self, name)
                padding = np.zeros((extra, *column.shape[1:]), dtype=column.dtype)
                setattr(self, name, np.concatenate([column, padding]))
        self.values[members], self.theta[members] = values, theta_floor
        self.held_out[members], self.weights[members] = np.nan, 0
        self.constraints[members], self.violation[members] = np.nan, 0
        self.solved[members], self.settled[members] = False, False
        self._jacobian_row[members] = -1
        return members

    def store(self, archive: Archive) -> Indices:
        """Add members that may have their own buffers."""
        if len(archive) == 0:
            return np.empty(0, dtype=np.int64)
        members = self.add([point for point, _ in archive.members], archive.values)
        self.constraints[members], self.violation[members] = archive.constraints, archive.violation
        pairs = zip(members.tolist(), archive.members, strict=True)
        self._buffers |= {i: member.buffers for i, member in pairs if member.buffers}
        return members

    def buffers(self, members: Indices) -> list[Buffers]:
        return [self._buffers.get(i, {}) for i in members.tolist()]

    def archive(self, members: Indices) -> Archive:
        """Return copies that outlive their rows here."""
        points = (point.clone() for point in self.points[members])
        tables = (table[members] for table in (self.values, self.constraints, self.violation))
        return Archive(tuple(map(Member, points, self.buffers(members))), *tables)

    def inherit(self, parents: Indices, offspring: Indices) -> None:
        """Give each of the offspring its parent's L-BFGS estimate."""
        pairs = zip(parents.tolist(), offspring.tolist(), strict=True)
        self.curvature |= {j: self.curvature[i] for i, j in pairs if i in self.curvature}

    def has_jacobian(self, members: Indices) -> np.ndarray:
        return self._jacobian_row[members] >= 0

    def jacobians(self, members: Indices) -> Tensor:
        """Return the objectives' gradients, and then those of the ``Constraints.nearest``."""
        return self._jacobians[self._jacobian_row[members]]

    def store_jacobians(self, members: Indices, jacobians: Tensor) -> None:
        self._jacobian_row[members] = self._jacobians.put(jacobians)

    def merge(self, members: Indices, newcomers: Indices) -> Indices:
        """Return the nondominated of both sets; a newcomer replaces its equals."""
        both = np.concatenate([members, newcomers])
        return both[best(self.values[both], self.violation[both])]
