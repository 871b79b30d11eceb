"""A member of a front: a point, with any buffers of its own."""

from typing import NamedTuple

from torch import Tensor

from ..base.arrays import copied_rows

Buffers = dict[str, Tensor]
"""The entries of a member's state dict that are not trained and not shared by all members.

They are never written to, so members may hold the same tensors.
"""


class Member(NamedTuple):
    point: Tensor
    buffers: Buffers

    def towards(self, other: "Member", share: float) -> "Member":
        """Interpolate the weights, and the buffers too, as a first guess for their refit."""
        buffers = other.buffers | self.buffers
        for key in self.buffers.keys() & other.buffers.keys():
            mine, theirs = self.buffers[key], other.buffers[key]
            if mine.is_floating_point() and mine.shape == theirs.shape:
                buffers[key] = mine.lerp(theirs, share)
        return Member(self.point.lerp(other.point, share), buffers)


def members_at(points: Tensor) -> list[Member]:
    return [Member(point, {}) for point in copied_rows(points)]
