"""Training with a ``torch.optim`` optimizer of the user's, in place of ours."""

import inspect
import reprlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..base.types import OptimizerFunction
from ..evaluation.problem import CountedProblem
from .hyperparameters import mean_share
from .minibatch import FRESH, OptimizerState


class UsersOptimizer:
    """One training run's. It leaves the steps as they are, but for the bounds."""

    def __init__(
        self, build: OptimizerFunction, start: Tensor, problem: CountedProblem, seed: int
    ) -> None:
        self._function, self._box, self._steps = problem.function, problem.box, 0
        self._point, self._mean = start.clone(), start.clone()
        self._pieces = self._function.split(self._point)
        self.weights = [piece[None] for piece in self._pieces]
        """As for a ``MinibatchOptimizer`` of one run."""
        self._parameters = list(map(nn.Parameter, self._pieces))
        with problem.lent(self._parameters, seed) as model:
            self._optimizer = build(model)
        layout = self._function.layout
        names = [keys[0] for keys in layout.names] if layout else ["x"]
        _require_usable(self._optimizer, dict(zip(names, self._parameters, strict=True)))

    def step(self, gradients: Mapping[int, Tensor]) -> list[Tensor]:
        """See ``MinibatchOptimizer.step``. Call it while the model is open."""
        self._steps, sums = self._steps + 1, []
        for i, parameter in enumerate(self._parameters):
            parameter.grad = None
            if i in gradients:
                gradient = gradients[i][0]
                gradient = gradient.coalesce() if gradient.is_sparse else gradient.contiguous()
                sums.append(gradient.sum())
                parameter.grad = gradient.nan_to_num(0, 0, 0)
        # A hook that clips the gradients of ``model.parameters()`` must find these.
        self._function.lend(self._parameters)
        self._optimizer.step()
        for parameter, piece in zip(self._parameters, self._pieces, strict=True):
            if parameter.data_ptr() != piece.data_ptr():  # As after ``p.data = p - step``.
                parameter.data = piece.copy_(parameter.detach())
        if not self._box.is_open:
            self._point.clamp_(self._box.lower, self._box.upper)
        self._mean.lerp_(self._point, mean_share(self._steps - 1, self._steps))
        return sums

    def means(self) -> list[Tensor]:
        return [self._mean.clone()]

    def state(self, run: int) -> OptimizerState:
        """Each run builds its own, so that a checkpoint need hold no object of the user's."""
        return FRESH


def _require_usable(optimizer: Any, parameters: dict[str, nn.Parameter]) -> None:
    kind = type(optimizer).__name__
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer= must return a torch.optim.Optimizer, got {kind}")
    step = inspect.signature(type(optimizer).step).parameters.get("closure")
    if step is not None and step.default is step.empty:
        raise TypeError(
            f"optimizer= returned {kind}, whose step needs a closure; it is given one minibatch "
            "gradient at a time, so take one that needs none, such as AdamW"
        )
    theirs = {id(x) for group in optimizer.param_groups for x in group["params"]}
    if lacking := [name for name, x in parameters.items() if id(x) not in theirs]:
        raise ValueError(
            f"the {kind} that optimizer= returned lacks the trainable parameters "
            f"{reprlib.repr(lacking)}; build it inside the function, from the parameters that the "
            "model and any loss module have then, or freeze those that should stay"
        )
