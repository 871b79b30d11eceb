"""The types of the public arguments."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

PathLike: TypeAlias = str | os.PathLike[str]
Scalar: TypeAlias = Tensor | float
Vector: TypeAlias = Tensor | np.ndarray | Sequence[float]
Points: TypeAlias = Vector | Sequence[Vector]

ObjectiveFunction: TypeAlias = Callable[..., Tensor | Sequence[Scalar] | Mapping[str, object]]
"""A module or a function. It returns a tensor ``[m]``, m scalars, or m scalars by name."""


class DataModule(Protocol):
    def train_dataloader(self) -> object: ...


Batches: TypeAlias = Tensor | Mapping[str, object] | Iterable[object] | DataModule
"""The objectives' further arguments, one or several loaders of them, or what makes those."""

Bound: TypeAlias = Scalar | np.ndarray | Sequence[float | None] | None
Interval: TypeAlias = tuple[Bound, Bound] | Sequence[Bound]
Bounds: TypeAlias = Interval | Tensor | np.ndarray | Mapping[str, Interval]

ConstraintLimits: TypeAlias = Mapping[str, Interval]
Names: TypeAlias = str | Iterable[str]
Tolerance: TypeAlias = float | Mapping[str, float]

PerObjective: TypeAlias = Vector | Mapping[str, float]
Sigma: TypeAlias = float | Callable[[int], float]
DirectionName: TypeAlias = Literal["auto", "steepest", "lbfgs"]
DirectionFunction: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From Jacobians ``[N, m, n]`` and points ``[N, n]`` to directions ``[N, n]``."""

ProposerFunction: TypeAlias = Callable[..., Points | Sequence[Mapping[str, Tensor]]]
"""From the front, the problem and a NumPy generator to points ``[N, n]`` or state dicts."""
Proposers: TypeAlias = Literal["auto"] | Sequence[Literal["auto"] | ProposerFunction] | None

OptimizerFunction: TypeAlias = Callable[..., Optimizer]
"""From the model, or from x, to an optimizer of its parameters."""

SolverName: TypeAlias = Literal["qpth", "native"]
EvaluatorName: TypeAlias = Literal["auto", "vmap", "loop", "compile", "batched"]
