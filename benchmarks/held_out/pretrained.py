"""The last layer of a real sentence encoder learns a new task, and should keep its embeddings.

It needs transformers, and downloads the model from Hugging Face.
"""

import itertools
import re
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


class _Adaptation(nn.Module):
    def __init__(self, layer: nn.Module, classes: Tensor) -> None:
        super().__init__()
        self.layer = layer
        self.register_buffer("classes", F.normalize(classes, dim=1))

    def embed(self, states: Tensor) -> Tensor:
        output = self.layer(states)
        return F.normalize((output[0] if isinstance(output, tuple) else output).mean(1), dim=1)

    def forward(self, new: Tensor, labels: Tensor, old: Tensor, kept: Tensor) -> dict[str, Tensor]:
        return {
            "loss": F.cross_entropy(_SHARPNESS * self.embed(new) @ self.classes.T, labels),
            "drift": 1 - (self.embed(old) * kept).sum(1).mean(),
        }


def minilm(folder: Path | None, seed: int) -> Task:
    """The new task is to say whether subject and object are a person or an animal."""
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
    model = _Adaptation(encoder.encoder.layer[-1], torch.randn(4, encoder.config.hidden_size))
    with torch.no_grad():
        new = below_last_layer([f"the {a} {verb} the {b}" for a, verb, b in events])
        old = below_last_layer(_sample(_phrases()))
        parts = split((new, labels, old, model.embed(old)), 340, 60)
    return Task(model.train(), *parts, {"loss": 1.4, "drift": 0.3}, (1e-4, 3e-4, 1e-3), 24.0, 32)


def _sample(items: list[Any]) -> list[Any]:
    return [items[i] for i in torch.randperm(len(items))[:_SENTENCES]]


@cache
def _phrases() -> list[str]:
    """Return runs of words from scikit-learn's descriptions of its data sets."""
    loaders = (datasets.load_wine, datasets.load_diabetes, datasets.load_breast_cancer)
    words = re.findall(r"[a-z]{2,}", " ".join(load().DESCR for load in loaders).lower())
    return sorted({" ".join(words[i : i + _WORDS]) for i in range(len(words) - _WORDS)})
