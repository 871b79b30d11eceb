"""A matrix factorisation with over a million weights, nearly all of them in two embeddings."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.held_out.task import Task, split

_USERS, _ITEMS, _WIDTH, _TRUE_WIDTH = 24_000, 10_000, 32, 4


class _Recommender(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(_USERS, _WIDTH), nn.Embedding(_ITEMS, _WIDTH)
        self.head = nn.Linear(3 * _WIDTH, 2)
        for table in (self.users, self.items):
            nn.init.normal_(table.weight, std=0.1)

    def forward(self, who: Tensor, what: Tensor, click: Tensor, stars: Tensor) -> dict[str, Tensor]:
        user, item = self.users(who), self.items(what)
        logit, guess = self.head(torch.cat([user, item, user * item], dim=1)).unbind(1)
        return {
            "click": F.binary_cross_entropy_with_logits(logit, click),
            "rating": F.mse_loss(guess, stars),
        }


def recommender(folder: Path | None, seed: int, rows: int = 400_000) -> Task:
    """Clicks and ratings come from a few hidden tastes, and some items are far more popular."""
    torch.manual_seed(seed)
    who = torch.randint(_USERS, (rows,))
    what = torch.multinomial(1 / torch.arange(20.0, 20 + _ITEMS), rows, replacement=True)
    user, item = torch.randn(_USERS, _TRUE_WIDTH)[who], torch.randn(_ITEMS, _TRUE_WIDTH)[what]
    taste = (user * item)[:, 2:].sum(1) / 2
    click = torch.bernoulli((user[:, 0] + item[:, 0] + taste).sigmoid())
    stars = (user[:, 1] + item[:, 1] + taste + torch.randn(rows)) / 2
    parts = split((who, what, click, stars), int(0.9 * rows), int(0.05 * rows))
    reference = {"click": 0.7, "rating": 0.9}
    return Task(_Recommender(), *parts, reference, seconds=15.0, batch_size=512)
