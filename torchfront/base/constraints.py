"""Limits on outputs that are no objectives, with all their elements in one flat row."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Floats, Indices, to_host
from .intervals import read_interval
from .settings import plain, require_number

Shapes = dict[str, tuple[int, ...]]

DEFAULT_TOLERANCE = 1e-6
# Of a limit's size: what float32 may lose on the way to it.
_ROUNDING = 3e-7
# Of an equality's tolerance. The rest is for the rounding of a later measurement.
_STRICT = 0.5
MOST_LINEARISED = 32
"""Each element that enters a member's direction problem costs a backward pass."""


@dataclass(frozen=True)
class Constraints:
    shapes: Shapes = field(default_factory=dict)
    lower: Floats = field(default_factory=lambda: np.empty(0))
    upper: Floats = field(default_factory=lambda: np.empty(0))
    tolerance: Floats = field(default_factory=lambda: np.empty(0))
    """Like the limits, ``[c]``."""

    @classmethod
    def parse(cls, limits: Mapping[str, Any], tolerance: Any, shapes: Shapes) -> "Constraints":
        """Check the user's limits and tolerances against the outputs' ``shapes``."""
        given = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(shapes, tolerance)
        if unknown := [name for name in given if name not in shapes]:
            raise ValueError(
                f"constraint_tolerance names {unknown}, but the constraints are {list(shapes)}"
            )
        rows = [np.empty((3, 0))]
        for name, shape in shapes.items():
            slack = plain(given.get(name, DEFAULT_TOLERANCE))
            expected = "that is finite and at least 0"
            require_number("constraint_tolerance", slack, expected, lambda x: 0 <= x < math.inf)
            label = f"constraints[{name!r}]"
            if math.prod(shape) == 0:
                raise ValueError(
                    f"{label} limits an output without elements, of shape {list(shape)}"
                )
            lower, upper = map(to_host, read_interval(limits[name], shape, label, broadcasts=True))
            rows.append(np.stack([lower, upper, np.full_like(lower, slack)]))
        return cls(shapes, *np.concatenate(rows, axis=1))

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def sizes(self) -> set[int]:
        return {size for shape in self.shapes.values() for size in shape}

    @property
    def labels(self) -> list[str]:
        """Each element's name, such as ``stress[2]``."""
        return [label for name, shape in self.shapes.items() for label in labels(name, shape)]

    @property
    def magnitudes(self) -> Floats:
        """The size of each element's larger finite limit."""
        return np.abs(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0)).max(0)

    @property
    def targets(self) -> tuple[Floats, Floats]:
        """Limits a little inside the real ones, so that what converges to them ends feasible."""
        margin = np.minimum(_ROUNDING * self.magnitudes, (self.upper - self.lower) / 2)
        return self.lower + margin, self.upper - margin

    def nearest(self, elements: Floats) -> tuple[Indices, Floats]:
        """Return each row's k elements that are nearest to a limit, ``[N, k]``.

        With them comes how far they may fall and rise, ``[N, 2, k]``, which is negative outside.
        """
        lower, upper = self.targets
        slack = np.stack([elements - lower, upper - elements], axis=1)
        chosen = np.sort(np.argsort(slack.min(1), axis=1, kind="stable")[:, :MOST_LINEARISED])
        return chosen, np.take_along_axis(slack, chosen[:, None], axis=2)

    def misses(self, elements: Floats, strict: bool = False) -> Floats:
        """Return how far ``elements [N, c]`` lie outside: 0 within the tolerance, inf for NaN.

        The search is ``strict``: it leaves the tolerance unused where there is room inside.
        """
        roomy = strict & (self.upper - self.lower > self.tolerance)
        with np.errstate(invalid="ignore"):
            outside = np.fmax(self.lower - elements, elements - self.upper)
        outside = np.where(np.isnan(outside), np.inf, outside)
        return np.where(
            outside > np.where(roomy, 0, _STRICT if strict else 1) * self.tolerance,
            outside,
            0,
        )

    def violation(self, elements: Floats) -> Floats:
        """Return each row's largest miss, which is 0 if it is feasible."""
        return self.misses(elements).max(1, initial=0)

    def admit(self, outputs: Floats) -> Floats:
        """Return the objectives among ``outputs [N, m + c]``, and NaN for the infeasible rows."""
        if len(self) == 0:
            return outputs
        values, elements = np.split(outputs, [-len(self)], axis=1)
        return np.where(self.misses(elements, strict=True).any(1, keepdims=True), np.nan, values)

    def by_name(self, elements: Floats) -> dict[str, Floats]:
        edges = np.cumsum([math.prod(shape) for shape in self.shapes.values()], dtype=int)
        pairs = zip(self.shapes.items(), np.split(elements, edges, axis=1), strict=False)
        return {name: part.reshape(len(part), *shape) for (name, shape), part in pairs}

    def failures(self, elements: Floats) -> str:
        """Describe the worst element of each constraint that one point ``[c]`` misses."""
        misses, names, found = self.misses(elements[None]), self.labels, []
        owners = self.by_name(np.arange(len(self), dtype=np.float64)[None])
        for columns in (part.ravel().astype(int) for part in owners.values()):
            if misses[0, i := columns[misses[0, columns].argmax()]] > 0:
                found.append(
                    f"{names[i]!r} is {elements[i]:.7g}, which misses "
                    f"[{self.lower[i]:.7g}, {self.upper[i]:.7g}] by {misses[0, i]:.3g}"
                )
        return "; ".join(found)


def labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index)}" if shape else name for index in np.ndindex(shape)]
