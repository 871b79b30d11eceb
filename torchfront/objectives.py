"""What users hand in as objectives, and how their answers are read."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .base.trees import map_tensors

MAX_OBJECTIVES = 20


class Objectives(nn.Module):
    """A plain model together with the function that computes its objectives.

    State dicts and parameter names are those of ``model``, without a prefix. If ``fn`` is a module,
    its trainable parameters are trained too, under names that begin with ``fn.``.

    Args:
        model: The module whose trainable parameters are the variables.
        fn: Called as ``fn(model, *batch)``; returns the objectives.
    """

    def __init__(self, model: nn.Module, fn: Callable[..., Any]) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or not callable(fn):
            raise TypeError(
                "Objectives takes a torch module and a function, "
                f"got {type(model).__name__} and {type(fn).__name__}"
            )
        self.model = model
        self.fn = fn

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.fn(self.model, *args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self.model.state_dict(*args, **kwargs)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self.model.load_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Rename the keys for a parent's ``load_state_dict``, which recurses into our children."""
        ours = {key: state.pop(key) for key in list(state) if key.startswith(prefix)}
        state.update({f"{prefix}model.{key.removeprefix(prefix)}": ours[key] for key in ours})
        if isinstance(self.fn, nn.Module):  # The loss stays as it is, but for what it shares.
            shared = {id(x): key for key, x in self.model.state_dict(keep_vars=True).items()}
            for key, x in self.fn.state_dict(prefix=f"{prefix}fn.", keep_vars=True).items():
                state[key] = ours.get(prefix + shared[id(x)], x) if id(x) in shared else x


Output = Tensor | list[Tensor]
"""The objectives at one point: a vector ``[m]``, or m scalars whose graphs stay apart."""


def objective_names(output: Any) -> tuple[str, ...]:
    """Name the objectives after a first answer: its keys, its fields, or f1, f2, ..."""
    if isinstance(output, Mapping):
        return tuple(str(key) for key in output)
    if isinstance(output, tuple) and hasattr(output, "_fields"):
        return tuple(output._fields)
    return tuple(f"f{j + 1}" for j in range(_count(output)))


def read_output(output: Any, names: tuple[str, ...], like: Tensor) -> Output:
    """Check one answer against ``names`` and put it in their order."""
    if (count := _count(output)) != len(names):
        raise ValueError(f"the number of objectives changed from {len(names)} to {count}")
    if isinstance(output, Tensor):
        return output if output.ndim else output[None]
    if isinstance(output, numbers.Real):
        output = [output]
    if isinstance(output, Mapping):
        by_name = {str(key): value for key, value in output.items()}
        if any(name not in by_name for name in names):
            raise ValueError(f"the objectives changed from {list(names)} to {list(by_name)}")
        output = [by_name[name] for name in names]
    return [_scalar(value, name, like) for name, value in zip(names, output, strict=True)]


def read_rows(output: Any, names: tuple[str, ...], count: int) -> Output:
    """Check the answer to a batch of ``count`` points: ``[N, m]``, or m tensors ``[N]``."""
    if isinstance(output, Tensor) and output.shape == (count, len(names)):
        return output
    if isinstance(output, Mapping):
        by_name = {str(key): value for key, value in output.items()}
        output = [by_name.get(name) for name in names] if len(by_name) == len(names) else None
    if isinstance(output, list | tuple) and len(output) == len(names):
        shapes = (count,), (count, 1)
        if all(isinstance(column, Tensor) and column.shape in shapes for column in output):
            return [column.reshape(count) for column in output]
    raise ValueError(
        f"for a batch of {count} points, the objectives must return a tensor "
        f"[{count}, {len(names)}], or {len(names)} tensors [{count}]"
    )


def only_row(output: Any) -> Any:
    """Return the answer to a batch of one point as the answer to that point."""
    if not isinstance(output, Tensor):
        return map_tensors(lambda part: part[0] if part.shape[:1] == (1,) else part, output)
    if output.ndim != 2 or len(output) != 1:
        raise ValueError(
            "with evaluator='batched' the objectives must map [N, n] to [N, m], but for one point "
            f"they gave shape {list(output.shape)}"
        )
    return output[0]


def as_vector(output: Output) -> Tensor:
    return output if isinstance(output, Tensor) else torch.stack(output, dim=-1)


def require_optimizable(output: Output, constrained: bool, measured: bool) -> torch.dtype:
    """Check the number and the precision of the objectives, and return their dtype."""
    if len(output) < 2:
        raise ValueError(
            f"a Pareto front needs at least two objectives, got {len(output)}"
            f"{' beside the constraints' if constrained else ''}"
            f"{' beside the metrics' if measured else ''}; "
            "for a single objective use torch.optim"
        )
    if len(output) > MAX_OBJECTIVES:
        raise ValueError(
            f"at most {MAX_OBJECTIVES} objectives are supported, got {len(output)}; "
            "if these are per-sample losses, reduce them with mean()"
        )
    dtype = as_vector(output).dtype
    if dtype.is_complex:
        raise TypeError(f"objectives must be real, got {dtype}; take abs() or the real part")
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"objectives must be float32 or float64, got {dtype}; line searches compare values "
            "too finely for half precision, so call float() on the model's outputs before the "
            "loss. Whole numbers have no gradient: name them in metrics="
        )
    return dtype


def per_objective(given: Any, names: Sequence[str], label: str) -> np.ndarray:
    """Read one finite number per objective from a sequence, or from a dict by name."""
    if isinstance(given, Mapping):
        given = {names[j]: value for j, value in by_position(given, names, label).items()}
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"{label} gives no value for the objectives {missing}")
        given = [given[name] for name in names]
    try:
        vector = np.array([float(value) for value in given])
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must hold one number per objective, got {given!r}") from error
    if isinstance(given, str) or len(vector) != len(names) or not np.isfinite(vector).all():
        raise ValueError(
            f"{label} must hold {len(names)} finite numbers, for {list(names)}, got {given!r}"
        )
    return vector


def by_position(given: Mapping[Any, Any], names: Sequence[str], label: str) -> dict[int, Any]:
    """Read a dict whose keys are names or positions."""
    found = {objective_index(key, names, label): value for key, value in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{label} gives one of {list(names)} twice, by name and by position")
    return found


def read_names(given: Any, label: str) -> tuple[str, ...]:
    """Read None, one name or several."""
    names = () if given is None else [given] if isinstance(given, str) else given
    if isinstance(names, Iterable) and not isinstance(names, Mapping):
        names = tuple(names)
        if all(isinstance(name, str) for name in names):
            return tuple(map(str, names))
    raise TypeError(f"{label} must be the names of objectives, such as ['f1'], got {given!r}")


def signs(names: Sequence[str], maximize: Sequence[str]) -> np.ndarray:
    """Return the factors between the user's values and those that are minimised."""
    return np.array([-1.0 if name in maximize else 1.0 for name in names])


def objective_index(name: str | int, names: Sequence[str], label: str) -> int:
    """Find an objective by name or position."""
    if name in names:
        return list(names).index(str(name))
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    raise ValueError(f"{label} names the unknown objective {name!r}; there are {list(names)}")


def _count(output: Any) -> int:
    if isinstance(output, Tensor):
        if output.ndim > 1:
            raise ValueError(
                f"each objective must be a scalar, so a tensor of them has shape [m], "
                f"got shape {list(output.shape)}"
            )
        return output.numel()
    if isinstance(output, Mapping | list | tuple):
        return len(output)
    if isinstance(output, numbers.Real):
        return 1
    raise TypeError(
        "objectives must return a tensor [m], a sequence of scalar tensors or a dict of them, "
        f"got {type(output).__name__}"
    )


def _scalar(value: Any, name: str, like: Tensor) -> Tensor:
    if isinstance(value, numbers.Real):
        return like.new_tensor(value)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"objective {name!r} must be a scalar tensor, got {type(value).__name__}; "
            "what is only to be reported belongs in metrics="
        )
    if value.numel() != 1:
        raise ValueError(
            f"objective {name!r} must be a scalar, got shape {list(value.shape)}; "
            "reduce it with mean() or sum()"
        )
    if value.device != like.device:
        value = value.to(like.device)
    return value.reshape(()) if value.ndim else value
