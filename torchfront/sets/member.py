"""A member with its own buffers, and a scored set of such members."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..base.arrays import Floats, Indices
from .cap import thin
from .dominance import best

Buffers = dict[str, Tensor]
"""The entries of a member's state dict that are not trained and not shared by all members.

They are never written to, so members may hold the same tensors.
"""


class Member(NamedTuple):
    point: Tensor
    buffers: Buffers

    def towards(self, other: "Member", share: float) -> "Member":
        """Blend the weights. The buffers are blended too, as a first guess for their refit."""
        buffers = other.buffers | self.buffers
        for key in self.buffers.keys() & other.buffers.keys():
            mine, theirs = self.buffers[key], other.buffers[key]
            if mine.is_floating_point() and mine.shape == theirs.shape:
                buffers[key] = mine.lerp(theirs, share)
        return Member(self.point.lerp(other.point, share), buffers)


@dataclass(frozen=True)
class Archive:
    """Members and their values ``[N, m]`` on one set of rows."""

    members: tuple[Member, ...]
    values: Floats
    constraints: Floats
    """The constraints' elements, ``[N, c]``."""
    violation: Floats
    """The largest miss of a limit, ``[N]``."""

    def __len__(self) -> int:
        return len(self.members)

    @property
    def outputs(self) -> Floats:
        return np.hstack([self.values, self.constraints])

    @property
    def feasible(self) -> bool:
        return not self.violation.any()

    @property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        return self.values, self.constraints, self.violation

    @classmethod
    def join(cls, parts: Iterable["Archive"]) -> "Archive":
        parts = list(parts)
        members = tuple(member for part in parts for member in part.members)
        return cls(
            members, *map(np.concatenate, zip(*(part._tables for part in parts), strict=True))
        )

    def rows(self, rows: Indices) -> "Archive":
        return Archive(
            tuple(self.members[i] for i in rows), *(table[rows] for table in self._tables)
        )

    def emptied(self) -> "Archive":
        return self.rows(np.arange(0))

    def last(self) -> "Archive":
        return self.rows(np.arange(len(self))[-1:])

    def without(self, other: "Archive") -> "Archive":
        theirs = {id(member) for member in other.members}
        return self.rows(np.flatnonzero([id(member) not in theirs for member in self.members]))

    def front(self) -> "Archive":
        """Return the finite members that are ``best``; of equal ones the last."""
        finite = np.flatnonzero(np.isfinite(self.values).all(1))
        return self.rows(finite[best(self.values[finite], self.violation[finite])])

    def merge(self, *newcomers: "Archive") -> "Archive":
        return Archive.join([self, *newcomers]).front()

    def capped(self, size: int | None, reference: Floats) -> "Archive":
        return self.rows(thin(self.values, size, reference))
