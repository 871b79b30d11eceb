"""The last layer of a real sentence encoder learns a new task, and should keep its embeddings.

It needs transformers, and downloads the model from Hugging Face.
"""

import itertools
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.held_out.task import Task, split

_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_PEOPLE = ("baker", "doctor", "sailor", "teacher", "singer", "judge")
_ANIMALS = ("fox", "goat", "bear", "owl", "lion", "frog")
_VERBS = ("watched", "passed", "called", "scared", "helped", "left", "joined", "pushed")
_SENTENCES, _WORDS = 600, 5
# Cosines lie in [-1, 1], which is too narrow for logits.
_SHARPNESS = 20
_RATES_WITH_HEAD = {"learning_rates": (3e-5, 1e-4, 3e-4), "head_rates": (0.01, 0.03, 0.1)}


class _Adaptation(nn.Module):
    def __init__(self, layer: nn.Module, head: nn.Module) -> None:
        super().__init__()
        self.layer, self.head = layer, head

    def embed(self, states: Tensor) -> Tensor:
        output = self.layer(states)
        return F.normalize((output[0] if isinstance(output, tuple) else output).mean(1), dim=1)

    def logits(self, states: Tensor) -> Tensor:
        return self.head(_SHARPNESS * self.embed(states))

    def forward(self, new: Tensor, labels: Tensor, old: Tensor, kept: Tensor) -> dict[str, Tensor]:
        return {
            "loss": F.cross_entropy(self.logits(new), labels),
            "drift": 1 - (self.embed(old) * kept).sum(1).mean(),
        }


def minilm(folder: Path | None, seed: int, new_head: bool = False) -> Task:
    """The new task is to say whether subject and object are a person or an animal.

    The classes are fixed random directions, unless there is a `new_head` to train.
    """
    from transformers import AutoModel, AutoTokenizer

    encoder = AutoModel.from_pretrained(_MODEL).eval()
    tokenizer = AutoTokenizer.from_pretrained(_MODEL)
    torch.manual_seed(seed)

    def below_last_layer(texts: list[str]) -> Tensor:
        tokens = tokenizer(texts, truncation=True, max_length=_WORDS + 2, return_tensors="pt")
        return encoder(**tokens, output_hidden_states=True).hidden_states[-2]

    pairs = itertools.permutations(_PEOPLE + _ANIMALS, 2)
    events = _sample([(a, verb, b) for a, b in pairs for verb in _VERBS])
    labels = torch.tensor([2 * (a in _PEOPLE) + (b in _PEOPLE) for a, _, b in events])
    classes = F.normalize(torch.randn(4, encoder.config.hidden_size), dim=1)
    with torch.random.fork_rng():  # Both kinds of head get the same rows.
        head = nn.Linear(encoder.config.hidden_size, 4, bias=new_head)
    if not new_head:
        head.weight = nn.Parameter(classes, requires_grad=False)
    model = _Adaptation(encoder.encoder.layer[-1], head)
    with torch.no_grad():
        new = below_last_layer([f"the {a} {verb} the {b}" for a, verb, b in events])
        old = below_last_layer(_sample(_phrases()))
        parts = split((new, labels, old, model.embed(old)), 340, 60)
    reference = {"loss": 1.4, "drift": 0.03 if new_head else 0.3}
    task = Task(model.train(), *parts, reference, (1e-4, 3e-4, 1e-3), 24.0, 32)
    return replace(task, **_RATES_WITH_HEAD) if new_head else task


def _sample(items: list[Any]) -> list[Any]:
    return [items[i] for i in torch.randperm(len(items))[:_SENTENCES]]


@cache
def _phrases() -> list[str]:
    """Return runs of words from scikit-learn's descriptions of its data sets."""
    loaders = (datasets.load_wine, datasets.load_diabetes, datasets.load_breast_cancer)
    words = re.findall(r"[a-z]{2,}", " ".join(load().DESCR for load in loaders).lower())
    return sorted({" ".join(words[i : i + _WORDS]) for i in range(len(words) - _WORDS)})
