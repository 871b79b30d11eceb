"""Turn the jobs' results into Markdown tables of medians over the seeds."""

import math
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

from benchmarks.held_out.peers import PEERS
from benchmarks.networks.table import MISSING, markdown

Results = Sequence[dict[str, Any]]

TITLES = {
    "sweep_10": "Sweep of ten",
    "sweep_3": "Sweep of three",
    "hvgrad": "HVGrad",
    "torchfront": "torchfront",
}
RATIOS = (
    "torchfront / best peer",
    "In a third of the time / best peer",
    "Four times the time / torchfront",
)


def tables(results: Results) -> str:
    """Return the test hypervolumes, with each peer's best rate, and then their ratios."""
    scores, ratios = [], {}
    for task in dict.fromkeys(result["task"] for result in results):
        best = _at_best_rate([result for result in results if result["task"] == task])
        scores.append([task, *(_cell(*best[m]) if m in best else MISSING for m in TITLES)])
        score = {method: best[method][0] for method in best}
        peer = max((score[method] for method in PEERS if method in score), default=None)
        ratios[task] = [
            _ratio(score.get("torchfront"), peer),
            _ratio(score.get("third"), peer),
            _ratio(score.get("fourfold"), score.get("torchfront")),
        ]
    ratios["Mean"] = [fmean(column) for column in zip(*ratios.values(), strict=True)]
    rows = [
        [task, *(MISSING if math.isnan(ratio) else f"{ratio:.3f}" for ratio in row)]
        for task, row in ratios.items()
    ]
    first = markdown(["Test hypervolume", *TITLES.values()], scores)
    return f"{first}\n\n{markdown(['Ratio', *RATIOS], rows)}"


def _at_best_rate(results: Results) -> dict[str, tuple[float, float | None]]:
    """Return each method's highest median over the seeds, and the rate that gave it."""
    runs: dict[tuple[str, float | None], list[float]] = {}
    for result in results:
        runs.setdefault((result["method"], result["rate"]), []).append(result["hypervolume"])
    ranked = sorted(runs, key=lambda key: median(runs[key]))
    return {method: (median(runs[method, rate]), rate) for method, rate in ranked}


def _cell(score: float, rate: float | None) -> str:
    return f"{score:.4f}" if rate is None else f"{score:.4f} ({rate:g})"


def _ratio(numerator: float | None, denominator: float | None) -> float:
    return numerator / denominator if numerator is not None and denominator else math.nan
