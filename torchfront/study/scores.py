"""Score the runs of each instance against each other, as in Section 4 of the paper."""

from collections.abc import Callable, Mapping
from math import nan
from typing import Any

import numpy as np

from .. import metrics, problems
from .execution import Outcome
from .settings import SUBSET_PROBLEMS, SUBSET_SIZES, Run

Row = dict[str, Any]

# Purity and hypervolume depend on the rivals, so each comparison is scored by itself.
COMPARISONS = {
    "monotonicity": ("FPD", "FPD_NMT_4"),
    "memory": ("FPD_NMT_2", "FPD_NMT_4", "FPD_NMT_20"),
}

METRICS = ("purity", "hypervolume", "evaluations_per_point", "mean_step_size")

SCOPES: dict[str, Callable[[Row], bool]] = {
    "all": lambda row: True,
    "n <= 30": lambda row: row["n"] <= 30,
    "n > 30": lambda row: row["n"] > 30,
    "paper's subset": lambda row: row["problem"] in SUBSET_PROBLEMS and row["n"] in SUBSET_SIZES,
}

_FRONT_SCORES = ("purity", "hypervolume", "union_hypervolume", "share", "igd_plus")


def score(outcomes: Mapping[Run, Outcome]) -> list[Row]:
    """Return one row for each instance, comparison and method. A failed run scores NaN."""
    rows = []
    for name, n in dict.fromkeys((run.problem, run.n) for run in outcomes):
        truth = problems.get(name, n).pareto_front().numpy()
        for comparison, methods in COMPARISONS.items():
            entrants = {method: outcomes[Run(name, n, method)] for method in methods}
            fronts = [outcome.values for outcome in entrants.values() if not outcome.error]
            for method, outcome in entrants.items():
                row = {"comparison": comparison, "problem": name, "n": n, "method": method}
                rows.append(row | _front_scores(outcome, fronts, truth) | _counters(outcome))
    return rows


def profile(rows: list[Row], comparison: str, scope: str, metric: str) -> metrics.Profile | None:
    """Return the profile of one metric, or None if the scope holds no instance."""
    chosen = [row for row in rows if row["comparison"] == comparison and SCOPES[scope](row)]
    if not chosen:
        return None
    costs = {
        method: _costs([row for row in chosen if row["method"] == method], metric)
        for method in COMPARISONS[comparison]
    }
    return metrics.performance_profile(costs)


def _costs(rows: list[Row], metric: str) -> np.ndarray:
    scores = np.array([row[metric] for row in rows])
    if metric == "hypervolume":
        return metrics.hypervolume_cost(scores, [row["union_hypervolume"] for row in rows])
    return scores if metric == "evaluations_per_point" else metrics.inverse_cost(scores)


def _front_scores(outcome: Outcome, fronts: list[np.ndarray], truth: np.ndarray) -> Row:
    if outcome.error:
        return dict.fromkeys(_FRONT_SCORES, nan)
    union = np.concatenate(fronts)
    reference = union.max(0)
    return {
        "purity": metrics.purity(outcome.values, union),
        "hypervolume": metrics.hypervolume(outcome.values, reference),
        "union_hypervolume": metrics.hypervolume(union, reference),
        "share": metrics.share(outcome.values, truth),
        "igd_plus": metrics.igd_plus(outcome.values, truth),
    }


def _counters(outcome: Outcome) -> Row:
    return {
        "evaluations_per_point": outcome.evaluations_per_point,
        "mean_step_size": outcome.mean_step_size,
        "points": len(outcome.values),
        "steps": outcome.steps,
        "evaluations": outcome.evaluations,
        "seconds": outcome.seconds,
        "stop_reason": outcome.stop_reason,
        "error": outcome.error.splitlines()[-1] if outcome.error else "",
    }
