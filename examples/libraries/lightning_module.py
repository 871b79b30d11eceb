"""A LightningModule with its data module: the loss against the weights' size, reported as F1.

Needs: pip install lightning
"""

from functools import partial
from typing import Any

import lightning
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset, random_split
from torchmetrics.functional import f1_score

import torchfront


class Digits(lightning.LightningDataModule):
    def setup(self, stage: str) -> None:
        x, y = load_digits(return_X_y=True)
        rows = TensorDataset(torch.tensor(x / 16).float(), torch.tensor(y))
        self.train, self.validation = random_split(rows, [0.8, 0.2])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train, batch_size=64, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation, batch_size=64)


class Reader(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 10))

    def outputs(self, x: Tensor, y: Tensor) -> dict[str, Any]:
        """This takes the place of ``training_step``, and no Trainer is needed."""
        logits = self.net(x)
        return {
            "loss": F.cross_entropy(logits, y),
            "size": sum(weights.abs().sum() for weights in self.parameters()),
            "f1": partial(f1_score, logits, y, "multiclass", num_classes=10, average="macro"),
        }


torch.manual_seed(0)
model = Reader()
front = torchfront.FPD_NMT(
    torchfront.Objectives(model, Reader.outputs),
    data=Digits(),
    early_stopping=True,
    metrics="f1",
    maximize="f1",
).run(max_seconds=10)
print(front)
front.load_into(model, front.best("size", subject_to={"f1": 0.9}))
