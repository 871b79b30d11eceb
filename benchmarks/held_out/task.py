"""What a task is."""

from dataclasses import dataclass

from torch import Tensor, nn
from torch.utils.data import DataLoader

Rows = tuple[Tensor, ...]


@dataclass(frozen=True)
class Task:
    """What every method is given, and the test rows that score it.

    Attributes:
        reference: The worst value of interest of each objective. The peers are told it, and
            torchfront is not.
        learning_rates: Those that the peers are tuned over.
        seconds: The wall time of one torchfront run, or of a whole sweep.
        batch_size: The peers', where the rows come as tensors.
        head_rates: Those that the peers are tuned over for a new head, which is named `head`.
    """

    objectives: nn.Module
    train: Rows | DataLoader
    validation: Rows
    test: Rows
    reference: dict[str, float]
    learning_rates: tuple[float, ...] = (0.001, 0.003, 0.01, 0.03)
    seconds: float = 10.0
    batch_size: int = 128
    head_rates: tuple[float, ...] = ()


def split(columns: Rows, train: int, validation: int) -> list[Rows]:
    """Return that many rows to train and to validate on, and the rest to test on."""
    parts = (column.tensor_split([train, train + validation]) for column in columns)
    return list(zip(*parts, strict=True))
