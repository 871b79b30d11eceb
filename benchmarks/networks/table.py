"""Turn the jobs' results into Markdown tables of medians over the seeds."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

from benchmarks.networks.baselines import BASELINES

Results = Sequence[dict[str, Any]]

TITLES = {
    "sum": "Adam, weighted sums",
    "tchebycheff": "Adam, smooth Tchebycheff",
    "default": "torchfront",
    "no_reference": "no `reference=`",
    "rescaled": "no `reference=`, one objective × 1,000",
    "no_search": "`search=None`",
}
COMPARISONS = (
    "torchfront / best baseline",
    "Share of the budget to reach it",
    "no `reference=` / torchfront",
    "× 1,000 / torchfront",
    "Time in the model",
    "Seconds used / budget",
)
MISSING = "–"


def tables(results: Results) -> str:
    """Return the hypervolumes, then the comparisons drawn from them."""
    scores, comparisons = [], []
    for task in dict.fromkeys(result["task"] for result in results):
        own = [result for result in results if result["task"] == task]
        medians = _median_hypervolumes(own)
        scores.append([task, *(f"{medians[m]:.4f}" if m in medians else MISSING for m in TITLES)])
        comparisons.append([task, *_compare(own, medians)])
    return "\n\n".join(
        [
            markdown(["Hypervolume", *TITLES.values()], scores),
            markdown(["Comparison", *COMPARISONS], comparisons),
        ]
    )


def _median_hypervolumes(results: Results) -> dict[str, float]:
    return {
        method: median(result["hypervolume"] for result in results if result["method"] == method)
        for method in {result["method"] for result in results}
    }


def _compare(results: Results, medians: dict[str, float]) -> list[str]:
    runs = [result for result in results if result["method"] == "default"]
    if not runs:
        return [MISSING] * len(COMPARISONS)
    best = max((medians[method] for method in BASELINES if method in medians), default=None)
    return [
        _ratio(medians["default"], best),
        _share_to_reach(runs, [result for result in results if result["method"] in BASELINES]),
        _ratio(medians.get("no_reference"), medians["default"]),
        _ratio(medians.get("rescaled"), medians["default"]),
        f"{median(run['model_share'] for run in runs):.0%}",
        f"{median(run['seconds'] for run in runs):.1f} / {runs[0]['budget']:g}",
    ]


def _share_to_reach(runs: Results, baselines: Results) -> str:
    """Say how soon a run matches the final score of the best baseline with the same seed."""
    shares = []
    for run in runs:
        targets = [result["hypervolume"] for result in baselines if result["seed"] == run["seed"]]
        if not targets or not run["history"]:
            return MISSING
        times = (seconds for seconds, score in run["history"] if score >= max(targets))
        shares.append(min(times, default=math.inf) / run["budget"])
    return f"{median(shares):.2f}" if math.isfinite(median(shares)) else "not reached"


def _ratio(numerator: float | None, denominator: float | None) -> str:
    return f"{numerator / denominator:.3f}" if numerator is not None and denominator else MISSING


def markdown(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])
