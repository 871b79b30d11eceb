"""The 14 benchmark problems of the paper, each for any number of variables."""

from .base import Problem
from .cec09 import (
    CEC09_1,
    CEC09_2,
    CEC09_3,
    CEC09_4,
    CEC09_5,
    CEC09_6,
    CEC09_7,
    CEC09_8,
    CEC09_9,
    CEC09_10,
)
from .jos import JOS_1
from .man import MAN
from .zdt import ZDT_1, ZDT_3

__all__ = [
    "CEC09_1",
    "CEC09_2",
    "CEC09_3",
    "CEC09_4",
    "CEC09_5",
    "CEC09_6",
    "CEC09_7",
    "CEC09_8",
    "CEC09_9",
    "CEC09_10",
    "JOS_1",
    "MAN",
    "ZDT_1",
    "ZDT_3",
    "Problem",
    "get",
    "names",
]

_PROBLEMS = {
    problem.__name__: problem
    for family in (
        (CEC09_1, CEC09_2, CEC09_3, CEC09_4, CEC09_5, CEC09_6, CEC09_7, CEC09_8, CEC09_9, CEC09_10),
        (JOS_1, MAN, ZDT_1, ZDT_3),
    )
    for problem in family
}


def names() -> list[str]:
    """Return the names that :func:`get` takes."""
    return list(_PROBLEMS)


def get(name: str, n: int = 30) -> Problem:
    """Return the problem called ``name`` in ``n`` variables."""
    if name not in _PROBLEMS:
        raise ValueError(f"unknown problem {name!r}; choose from {', '.join(_PROBLEMS)}")
    return _PROBLEMS[name](n)
