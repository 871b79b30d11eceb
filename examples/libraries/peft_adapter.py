"""A LoRA adapter on a Hugging Face encoder: learn a new task, and keep the old embeddings.

Needs: pip install transformers peft
"""

import itertools

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import AutoModel, AutoTokenizer

import torchfront

NAME = "sentence-transformers/all-MiniLM-L6-v2"
ANIMALS = ["dog", "cat", "horse", "goat", "fox", "duck", "wolf", "bear", "mouse", "sheep"]


def embed(model: nn.Module, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
    states = model(input_ids=input_ids, attention_mask=attention_mask).last_hidden_state
    return F.normalize((states * attention_mask[..., None]).sum(1), dim=1)


def outputs(
    model: nn.Module, input_ids: Tensor, attention_mask: Tensor, before: Tensor, label: Tensor
) -> dict[str, Tensor]:
    """The task is to tell who chases whom, from one coordinate of the embedding."""
    embedding = embed(model, input_ids, attention_mask)
    logit = 20 * embedding[:, 0]
    return {
        "loss": F.binary_cross_entropy_with_logits(logit, label),
        "drift": (embedding - before).square().sum(1).mean(),
        "accuracy": ((logit > 0) == label).float().mean(),
    }


torch.manual_seed(0)
pairs = list(itertools.permutations(ANIMALS, 2))
texts = [f"the {a} {verb} the {b}" for verb in ("chases", "is chased by") for a, b in pairs]
tokens = AutoTokenizer.from_pretrained(NAME)(texts, padding=True, return_tensors="pt")
rows = {name: tokens[name] for name in ("input_ids", "attention_mask")}
model = get_peft_model(
    AutoModel.from_pretrained(NAME),
    LoraConfig(r=4, target_modules=["query", "value"], layers_to_transform=[4, 5]),
)
with torch.no_grad():
    rows["before"] = embed(model.eval(), **rows)
rows["label"] = torch.tensor([float("by" in text) for text in texts])

front = torchfront.FPD_NMT(
    torchfront.Objectives(model, outputs),
    data=rows,
    early_stopping=True,
    metrics="accuracy",
    maximize="accuracy",
    save_frozen=False,
).run(max_seconds=30)
print(front)
front.save("runs/peft/front.pt")
front.load_into(model, front.knee()).save_pretrained("runs/peft/adapter")
