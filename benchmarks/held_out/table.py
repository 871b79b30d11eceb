"""Turn the jobs' results into Markdown tables of medians over the seeds."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

from benchmarks.held_out.jobs import BUDGETS
from benchmarks.held_out.peers import PEERS
from benchmarks.held_out.training import Setting
from benchmarks.networks.table import MISSING, markdown

Results = Sequence[dict[str, Any]]

TITLES = {
    "sums": "Weighted sums",
    "long_centre": "Long centre",
    "tchebycheff": "Tchebycheff",
    "hvgrad": "HVGrad",
    "torchfront": "torchfront",
}
RATIOS = {
    "torchfront / best peer": ("torchfront", "peer"),
    "With their optimizer / best peer": ("their_optimizer", "peer"),
    "In a third of the time / best peer": ("third", "peer"),
    "Four times the time / torchfront": ("fourfold", "torchfront"),
}


def best_settings(results: Results) -> dict[str, Setting]:
    """Return, for each task, the setting at which a peer has the highest median."""
    medians = _medians([result for result in results if result["method"] in PEERS])
    return {task: setting for task, _, setting in sorted(medians, key=medians.__getitem__)}


def tables(results: Results, checkouts: Mapping[str, Path]) -> str:
    """Return the test hypervolumes, and then those of their ratios that were measured."""
    scores: dict[str, dict[str, float]] = {result["task"]: {} for result in results}
    for (task, method, _), score in _medians(results).items():
        scores[task][method] = score
        if method in PEERS:
            scores[task]["peer"] = max(score, scores[task].get("peer", 0))
    settings = {task: str(setting) for task, setting in best_settings(results).items()}
    rows = [
        [task, settings.get(task, MISSING), *(_cell(row.get(name), 4) for name in TITLES)]
        for task, row in scores.items()
    ]
    volumes = markdown(["Test hypervolume", "Peers' setting", *TITLES.values()], rows)

    pairs = RATIOS | {
        f"{title} / {at}": (method, name)
        for name, at in checkouts.items()
        for method, title in (("torchfront", "torchfront"), ("shorter", "In 0.7 of the time"))
    }
    columns = {
        title: [row[above] / row[below] if row[below] else math.nan for row in scores.values()]
        for title, (above, below) in pairs.items()
        if all({above, below} <= row.keys() for row in scores.values())
    }
    cells = [[_cell(ratio, 3) for ratio in (*column, fmean(column))] for column in columns.values()]
    ratios = [list(row) for row in zip([*scores, "Mean"], *cells, strict=True)]
    return f"{volumes}\n\n{markdown(['Ratio', *columns], ratios)}{_lateness(results)}"


def _lateness(results: Results) -> str:
    ours = [(x["seconds"] / x["allowed"], x["task"]) for x in results if x["method"] in BUDGETS]
    if not ours:
        return ""
    share, task = max(ours)
    return f"\n\ntorchfront's longest run, on {task}, took {share:.3f} of its time."


def _medians(results: Results) -> dict[tuple[str, str, Any], float]:
    runs: dict[tuple[str, str, Any], list[float]] = {}
    for result in results:
        key = result["task"], result["method"], result["setting"]
        runs.setdefault(key, []).append(result["hypervolume"])
    return {key: median(scores) for key, scores in runs.items()}


def _cell(number: float | None, digits: int) -> str:
    return MISSING if number is None or math.isnan(number) else f"{number:.{digits}f}"
