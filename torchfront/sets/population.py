"""Members with all that is known of them. It is the only store of members."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask, copied_rows
from ..base.capacity import require_memory
from ..base.constraints import MOST_LINEARISED
from .cap import thin
from .dominance import best
from .member import Member, members_at

COLUMNS = (
    *("values", "constraints", "violation", "held_out"),
    *("weights", "theta", "solved", "settled"),
)


@dataclass(eq=False)
class Population:
    """A table with a row for each member. Tensors stay on the device, and the rest on the host.

    The paper's sets are ordered arrays of indices into one population, which an iteration extends.
    No tensor is ever written to, so tables share them, and ``rows`` costs no copy of a model.
    """

    members: list[Member]
    values: Floats
    """``[N, m]``, all on one set of data."""
    constraints: Floats
    """The constraints' elements ``[N, c]``; NaN until measured."""
    violation: Floats
    """The largest miss of a limit."""
    held_out: Floats
    """Beside values on the training data, those on the validation data; NaN until measured."""
    weights: Floats
    """The dual weights of the common direction, one for each row of the Jacobian."""
    theta: Floats
    """θ where ``solved`` (NaN if a gradient is not finite), and a lower bound on it elsewhere."""
    solved: Mask
    settled: Mask
    """Whether refinement has found no step from here, so that it need not try again."""
    jacobian: dict[int, Tensor] = field(default_factory=dict)
    """By row: the objectives' gradients, and then those of the ``Constraints.nearest``."""
    curvature: dict[int, tuple[Tensor, ...] | None] = field(default_factory=dict)
    """By row: the L-BFGS estimates of a few members, or None for one that is to start afresh."""

    @classmethod
    def of(
        cls,
        members: Sequence[Member],
        values: Floats,
        constraints: Floats,
        violation: Floats | float = 0.0,
        theta: Floats | float = -np.inf,
    ) -> "Population":
        (count, m), c = values.shape, constraints.shape[1]
        return cls(
            list(members),
            values,
            constraints,
            np.full(count, violation),
            held_out=np.full((count, m), np.nan),
            weights=np.zeros((count, m + min(c, MOST_LINEARISED))),
            theta=np.full(count, theta),
            solved=np.zeros(count, dtype=bool),
            settled=np.zeros(count, dtype=bool),
        )

    @classmethod
    def join(cls, parts: Iterable["Population"]) -> "Population":
        first, *rest = parts
        joined = first.copy()
        for part in rest:
            joined.extend(part)
        return joined

    def __len__(self) -> int:
        return len(self.members)

    @property
    def outputs(self) -> Floats:
        return np.hstack([self.values, self.constraints])

    @property
    def feasible(self) -> bool:
        return not self.violation.any()

    # These return new tables.

    def rows(self, rows: Indices) -> "Population":
        old = rows.tolist()
        return Population(
            members=[self.members[i] for i in old],
            jacobian={i: self.jacobian[j] for i, j in enumerate(old) if j in self.jacobian},
            curvature={i: self.curvature[j] for i, j in enumerate(old) if j in self.curvature},
            **{name: getattr(self, name)[rows] for name in COLUMNS},
        )

    def copy(self) -> "Population":
        return self.rows(np.arange(len(self)))

    def emptied(self) -> "Population":
        return self.rows(np.arange(0))

    def last(self) -> "Population":
        return self.rows(np.arange(len(self))[-1:])

    def where(self, chosen: Mask) -> "Population":
        return self.rows(np.flatnonzero(chosen))

    def finite(self) -> "Population":
        return self.where(np.isfinite(self.values).all(1))

    def without(self, other: "Population") -> "Population":
        theirs = set(map(id, other.members))
        return self.where(np.array([id(member) not in theirs for member in self.members]))

    def front(self) -> "Population":
        """Return the members that are ``best`` among those with finite values."""
        return self.rows(self.best(np.flatnonzero(np.isfinite(self.values).all(1))))

    def merge(self, *newcomers: "Population") -> "Population":
        return Population.join([self, *newcomers]).front()

    def capped(self, size: int | None, reference: Floats) -> "Population":
        return self.rows(thin(self.values, size, reference))

    # These work on indices.

    def best(self, *sets: Indices) -> Indices:
        """Return the feasible nondominated rows, or else the closest; of equal ones the last."""
        rows = np.concatenate(sets)
        return rows[best(self.values[rows], self.violation[rows])]

    def points(self, rows: Indices) -> Tensor:
        return _stacked([self.members[i].point for i in rows.tolist()], self.members[0].point)

    def has_jacobian(self, rows: Indices) -> Mask:
        return np.array([i in self.jacobian for i in rows.tolist()], dtype=bool)

    def jacobians(self, rows: Indices) -> Tensor:
        like = self.members[0].point.expand(self.weights.shape[1], -1)
        return _stacked([self.jacobian[i] for i in rows.tolist()], like)

    def store_jacobians(self, rows: Indices, jacobians: Tensor) -> None:
        self.jacobian.update(zip(rows.tolist(), copied_rows(jacobians), strict=True))

    def inherit(self, parents: Indices, offspring: Indices) -> None:
        """Give each of the offspring its parent's L-BFGS estimate."""
        pairs = zip(parents.tolist(), offspring.tolist(), strict=True)
        self.curvature |= {j: self.curvature[i] for i, j in pairs if i in self.curvature}

    def add(self, points: Tensor, values: Floats, constraints: Floats) -> Indices:
        """Append feasible points, and return their rows."""
        return self.extend(Population.of(members_at(points), values, constraints))

    def extend(self, other: "Population") -> Indices:
        """Append the rows of another table, and return their new indices."""
        first, size = len(self), len(self) + len(other)
        if other:
            point = other.members[0].point
            vectors = size + len(self.jacobian) * self.weights.shape[1]
            require_memory(vectors * len(point), point, f"storing {size} members")
            columns = {x: np.concatenate([getattr(self, x), getattr(other, x)]) for x in COLUMNS}
            # All at once, since the table is read after an interruption.
            vars(self).update(columns, members=self.members + other.members)
            self.jacobian.update((first + i, x) for i, x in other.jacobian.items())
            self.curvature.update((first + i, x) for i, x in other.curvature.items())
        return np.arange(first, size)


def _stacked(tensors: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(tensors) if tensors else like.new_empty(0, *like.shape)
