"""torchfront: a PyTorch optimizer that returns a whole Pareto front."""

from . import metrics, problems
from .direction import descent_direction
from .front import Front
from .objectives import Objectives
from .optimizer import FPD, FPD_NMT
from .report import StepReport, StopReason

__all__ = [
    "FPD",
    "FPD_NMT",
    "Front",
    "Objectives",
    "StepReport",
    "StopReason",
    "descent_direction",
    "metrics",
    "problems",
]
