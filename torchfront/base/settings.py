"""The optimizer's options, checked at once."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from .kinds import Kind
from .types import (
    DirectionFunction,
    DirectionName,
    EvaluatorName,
    OptimizerFunction,
    ProposerFunction,
)

AS_PUBLISHED: dict[str, Any] = {"search": None, "max_points": None, "wave_size": 1}


@dataclass(frozen=True)
class Settings:
    memory: int
    alpha0: float
    delta: float
    gamma: float
    sigma: float | Callable[[int], float]
    crowding_quantile: float
    all_subsets: bool
    wave_size: int | None
    max_points: int | None
    search: Any
    """None, "auto", or a tuple of "auto", kinds of our own work and users' proposers."""
    direction: str | DirectionFunction
    optimizer: OptimizerFunction | None
    solver: str
    evaluator: str
    seed: int
    early_stopping: bool
    batch_size: int | None
    save_frozen: bool
    validation: float | None
    """The share of the rows to hold out, if the user gave one."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, plain(value))
        require_whole("memory", self.memory, 0)
        require_whole("seed", self.seed, 0)
        require_number("alpha0", self.alpha0, "in (1e-7, 1]", lambda x: 1e-7 < x <= 1)
        require_number("delta", self.delta, "in (0, 1)", lambda x: 0 < x < 1)
        require_number("gamma", self.gamma, "in (0, 1)", lambda x: 0 < x < 1)
        quantile = self.crowding_quantile
        require_number("crowding_quantile", quantile, "in [0, 1]", lambda x: 0 <= x <= 1)
        self.sigma_at(0)
        if self.wave_size is not None:
            require_whole("wave_size", self.wave_size, 1)
        if self.max_points is not None:
            require_whole("max_points", self.max_points, 2)
        object.__setattr__(self, "search", _read_search(self.search))
        if not callable(self.direction) and self.direction not in get_args(DirectionName):
            raise ValueError(
                f"direction must be one of {list(get_args(DirectionName))} or a function of the "
                f"Jacobians and the points, got {self.direction!r}"
            )
        _require_choice("evaluator", self.evaluator, get_args(EvaluatorName))
        _require_choice("all_subsets", self.all_subsets, (False, True))
        _require_choice("early_stopping", self.early_stopping, (False, True))
        _require_choice("save_frozen", self.save_frozen, (False, True))
        if self.batch_size is not None:
            require_whole("batch_size", self.batch_size, 1)
        if self.optimizer is not None:
            _require_builder(self.optimizer)
        for name in ("batch_size", "optimizer"):
            if getattr(self, name) is not None and not self.kinds:
                raise ValueError(
                    f"{name} is for minibatch training, which {self.without_auto} leaves out"
                )
        if self.validation is not None:
            expected = "in (0, 1), the share of the rows to hold out, or else data"
            require_number("validation", self.validation, expected, lambda x: 0 < x < 1)

    @property
    def kinds(self) -> set[Kind]:
        """The kinds of our own work that may join the paper's steps."""
        entries = self._entries
        return set(Kind) if "auto" in entries else {x for x in entries if isinstance(x, Kind)}

    @property
    def proposers(self) -> list[ProposerFunction]:
        """The user's."""
        return [entry for entry in self._entries if callable(entry)]

    @property
    def without_auto(self) -> str:
        """How messages name a ``search`` that has none of our work."""
        return 'a search without "auto"' if self.search else "search=None"

    @property
    def _entries(self) -> tuple[Any, ...]:
        return ("auto",) if self.search == "auto" else self.search or ()

    @property
    def to_the_letter(self) -> bool:
        """Whether this is Algorithm 5 itself, which has no direction for an infinite slope."""
        return self.search is None and self.wave_size == 1

    @property
    def curved(self) -> bool:
        """Whether exact runs take L-BFGS directions."""
        return self.direction == "lbfgs" or (self.direction == "auto" and self.search is not None)

    @property
    def all_members_step(self) -> bool:
        """Whether each member takes one step an iteration, as in the paper, or a few take many."""
        return not (self.kinds or self.curved)

    def sigma_at(self, step: int) -> float:
        """Return σ_k."""
        sigma = self.sigma(step) if callable(self.sigma) else self.sigma
        label = f"sigma({step})" if callable(self.sigma) else "sigma"
        require_number(label, sigma, "that is finite and at least 0", lambda x: 0 <= x < math.inf)
        return float(sigma)

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain values, free of the user's code."""
        functions = {"sigma": "a function of the step"}
        functions |= dict.fromkeys(("direction", "optimizer"), "a function")
        said: dict[str, Any] = {key: x for key, x in functions.items() if callable(vars(self)[key])}
        if isinstance(self.search, tuple):
            names = ("a function" if callable(x) else getattr(x, "value", x) for x in self.search)
            said["search"] = list(names)
        return vars(self) | said


def _require_builder(optimizer: Any) -> None:
    if isinstance(optimizer, type) or not callable(optimizer):
        got = f"the class {optimizer.__name__}" if callable(optimizer) else type(optimizer).__name__
        raise TypeError(
            "optimizer must be a function that builds one for each training run, such as "
            f"lambda model: torch.optim.AdamW(model.parameters(), 1e-3), got {got}"
        )


def _read_search(search: Any) -> Any:
    if search is None or (isinstance(search, str) and search == "auto"):
        return search
    expected = (
        'search must be "auto", None, or a list of "auto" and functions fn(front, problem, rng)'
    )
    if not isinstance(search, list | tuple):
        advice = '; to add a proposer to ours, pass ["auto", fn]' if callable(search) else ""
        raise ValueError(f"{expected}, got {search!r}{advice}")
    entries = tuple(map(plain, search))
    for entry in entries:
        if isinstance(entry, type):
            raise ValueError(f"{expected}, got the class {entry.__name__}; pass an instance of it")
        if not (callable(entry) or isinstance(entry, Kind | str) and entry in ("auto", *Kind)):
            raise ValueError(f"{expected}, got the entry {entry!r}")
    return entries or None


def plain(value: Any) -> Any:
    """Turn NumPy's numbers and strings, and fractions, into Python's, which any file can hold."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return "".join(value)
    if isinstance(value, numbers.Real) and type(value) not in (bool, int, float):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def require_number(name: str, value: Any, expected: str, holds: Callable[[Any], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number {expected}, got {value!r}")
    if not holds(value):
        raise ValueError(f"{name} must be a number {expected}, got {value!r}")


def require_whole(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def _require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
