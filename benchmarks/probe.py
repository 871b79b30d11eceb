"""The member of least drift beside a linear probe: python -m benchmarks.probe

Both are tested on `minilm_head` of `benchmarks.held_out`. The probe is scikit-learn's logistic
regression on the kept embeddings, at the penalty with the least validation loss.
"""

import argparse
import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.pretrained import minilm
from torchfront import FPD_NMT

_INVERSE_PENALTIES = (1, 10, 100, 1000, 10_000)


def measure(seed: int, seconds: float | None) -> list[Any]:
    task = minilm(None, seed, new_head=True)
    model: Any = copy.deepcopy(task.objectives).eval()
    with torch.no_grad():
        train, validation, test = (
            (model.embed(x), labels) for x, labels, *_ in (task.train, task.validation, task.test)
        )
    probes = [LogisticRegression(C=c, max_iter=2000).fit(*train) for c in _INVERSE_PENALTIES]
    probe = min(probes, key=lambda one: log_loss(validation[1], one.predict_proba(validation[0])))

    options = {"validation": task.validation, "early_stopping": True, "seed": seed}
    optimizer = FPD_NMT(task.objectives, data=task.train, **options)
    front = optimizer.run(max_seconds=seconds or task.seconds, progress=False)
    front.load_into(model, front.best("drift"))
    with torch.no_grad():
        drift = abs(model(*task.test)["drift"].item())
        accuracy = (model.logits(task.test[0]).argmax(1) == test[1]).float().mean().item()
    return [seed, f"{drift:.0e}", accuracy, float(probe.score(*test))]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="replaces the task's own budget")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    rows = in_processes(partial(measure, seconds=args.seconds), args.seeds, args.workers)
    print_table(["Seed", "Least drift", "Its test accuracy", "A linear probe's"], rows)


if __name__ == "__main__":
    main()
