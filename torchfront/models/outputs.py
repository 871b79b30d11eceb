"""What the user's outputs stand for: objectives to minimise or to maximise, constraints, metrics.

Inside the package every objective is minimised, and an answer is one row: the m objectives, then
the c elements of the constraints.
"""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, Mask
from ..base.constraints import DEFAULT_TOLERANCE, Constraints
from ..objectives import (
    Output,
    as_vector,
    objective_names,
    read_names,
    read_output,
    read_rows,
    signs,
)

# Up to this many elements keep graphs of their own, and are all looked at by the first checks.
_FEW = 16
_MOST_NAMED = 20
_ON_EACH_ROW = (
    "a limit on each row needs all rows at once, so pass tensors without batch_size, or reduce it, "
    "as max() does"
)


class ShapeChangeError(ValueError):
    """A constraint has an element for each row, so that no two batches have the same elements."""


class Outputs:
    def __init__(
        self,
        maximize: str | Iterable[str] | None = None,
        limits: Mapping[str, Any] | None = None,
        tolerance: Any = DEFAULT_TOLERANCE,
        metrics: str | Iterable[str] | None = None,
        optional: Iterable[str] = (),
    ) -> None:
        """The ``optional`` names are passed over if the answers lack them."""
        if not isinstance(limits, Mapping | None):
            raise TypeError(f"constraints must be a dict of (lower, upper) by name, got {limits!r}")
        self._limits = {str(name): pair for name, pair in (limits or {}).items()}
        self._tolerance, self._optional = tolerance, set(optional)
        self.maximize = read_names(maximize, "maximize")
        self.metrics = tuple(dict.fromkeys(read_names(metrics, "metrics")))
        self.higher: tuple[str, ...] = ()
        """The metrics that ``maximize`` named. It then keeps only objectives."""
        self.learnt = False
        self.names: tuple[str, ...] = ()
        """Of the objectives. Like the constraints, they are learnt from the first answer."""
        self.constraints = Constraints()

    @property
    def constrained(self) -> bool:
        """Unlike ``constraints``, this is known before the first answer."""
        return bool(self._limits)

    @property
    def signs(self) -> Floats:
        return signs(self.names, self.maximize)

    @property
    def labels(self) -> list[str]:
        return [*self.names, *self.constraints.labels]

    def named(self, chosen: Mask) -> list[str]:
        """Return the labels of the ``chosen`` columns, or as many of them as suit a message."""
        return list(compress(self.labels, chosen))[:_MOST_NAMED]

    @property
    def objectives(self) -> Indices | None:
        """The objectives' columns; None if there are no others."""
        return np.arange(len(self.names)) if self.constraints else None

    @property
    def sample(self) -> Indices:
        """The objectives' columns and a few of the others, for checks that take Jacobians."""
        m, c = len(self.names), len(self.constraints)
        return np.r_[:m, m + np.linspace(0, c - 1, min(c, _FEW)).astype(int)]

    def describe(self) -> dict[str, Any]:
        """Return the optimizer's arguments for these roles, as plain values."""
        constraints = self.constraints
        table = constraints.by_name(np.stack([constraints.lower, constraints.upper]))
        slacks = constraints.by_name(constraints.tolerance[None])
        return {
            "maximize": list(self.maximize),
            "constraints": {name: [_short(side) for side in table[name]] for name in table},
            "constraint_tolerance": {name: float(slacks[name].max()) for name in slacks},
        }

    def learn(self, answer: Any) -> None:
        known = objective_names(answer)
        asked = {"maximize": self.maximize, "constraints": self._limits, "metrics": self.metrics}
        for label, names in asked.items():
            if unknown := [x for x in names if x not in known and x not in self._optional]:
                raise ValueError(
                    f"{label} names the unknown outputs {unknown}; there are {list(known)}"
                )
        for role, names in (("maximised", self.maximize), ("metrics", self.metrics)):
            if both := [name for name in names if name in self._limits]:
                raise ValueError(f"{both} cannot be both {role} and constraints; return them twice")
        self.metrics = tuple(name for name in known if name in self.metrics)
        self._all = tuple(name for name in known if name not in self.metrics)
        limited = [name for name in self._all if name in self._limits]
        by_name = _by_name(answer) if limited else {}
        shapes = {name: tuple(_real(by_name[name], name).shape) for name in limited}
        self.constraints = Constraints.parse(self._limits, self._tolerance, shapes)
        self.names = tuple(name for name in self._all if name not in shapes)
        self.higher = tuple(name for name in self.metrics if name in self.maximize)
        self.maximize = tuple(name for name in self.names if name in self.maximize)
        self.learnt = True

    def refuse_limits_on_rows(self, no_means: Mask, rows: int) -> None:
        """Raise an error if a constraint among ``no_means`` has an axis of a batch's ``rows``."""
        for name, flags in self.constraints.by_name(
            1.0 * no_means[None, len(self.names) :]
        ).items():
            if flags.any() and rows in self.constraints.shapes[name]:
                raise ShapeChangeError(f"the constraint {name!r} has {rows} rows; {_ON_EACH_ROW}")

    def read_metrics(self, answer: Any) -> dict[str, Any]:
        by_name = _by_name(answer)
        if missing := [name for name in self.metrics if name not in by_name]:
            raise ValueError(f"the outputs lack the metrics {missing} in eval mode")
        return {name: by_name[name] for name in self.metrics}

    def read(self, answer: Any, like: Tensor, count: int | None = None) -> Output:
        """Return the row for one point, or the columns for a batch of ``count`` points."""
        lead, parts = () if count is None else (count,), []
        if (shapes := self.constraints.shapes) or self.metrics:
            # A training step may leave the metrics out.
            answer = {name: x for name, x in _by_name(answer).items() if name not in self.metrics}
            if answer.keys() != set(self._all):
                raise ValueError(f"the outputs changed from {list(self._all)} to {list(answer)}")
            for name, shape in shapes.items():
                if (part := _real(answer.pop(name), name)).shape != lead + shape:
                    raise ShapeChangeError(
                        f"the shape of the constraint {name!r} changed from {list(lead + shape)} "
                        f"to {list(part.shape)}; {_ON_EACH_ROW}"
                    )
                parts.append(part.to(like.device).reshape(*lead, -1))
        if count is None:
            output = read_output(answer, self.names, like)
        else:
            output = read_rows(answer, self.names, count)
        if self.maximize:
            columns = output.unbind(-1) if isinstance(output, Tensor) else output
            pairs = zip(self.names, columns, strict=True)
            output = [-column if name in self.maximize else column for name, column in pairs]
        if len(self.constraints) > _FEW:
            return torch.cat([as_vector(output), *parts], dim=-1)
        return [*output, *(x for part in parts for x in part.unbind(-1))] if parts else output


def _by_name(answer: Any) -> dict[str, Any]:
    if isinstance(answer, Mapping):
        return {str(key): value for key, value in answer.items()}
    items = torch.atleast_1d(answer).unbind(-1) if isinstance(answer, Tensor) else answer
    return dict(zip(objective_names(items), items, strict=True))


def _short(side: Floats) -> Any:
    return float(side.min()) if side.min() == side.max() else side.tolist()


def _real(value: Any, name: str) -> Tensor:
    if not (isinstance(value, Tensor) and value.dtype in (torch.float32, torch.float64)):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(
            f"the constraint {name!r} must be a float32 or float64 tensor, got {found}; return "
            "the quantity itself rather than a comparison"
        )
    return value
