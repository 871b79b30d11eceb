"""The results table, and the summary of who won."""

import csv
import io
from pathlib import Path

import numpy as np

from ..base.storage import replacing
from ..metrics import Profile
from .scores import COMPARISONS, METRICS, SCOPES, Row, profile
from .settings import Run, StudySettings


def write_results(rows: list[Row], file: Path) -> None:
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    with replacing(file) as stream:
        stream.write(text.getvalue().encode())


def summary(rows: list[Row], settings: StudySettings) -> str:
    """Return Markdown: the wins per metric, the mean shares and the failed runs."""
    limits = {"s": settings.seconds, "evaluations": settings.evals}
    budget = " and ".join(f"{limit:,} {unit}" for unit, limit in limits.items() if limit)
    parts = [
        "# Study summary",
        f"At most {budget} per run; wave size {settings.wave_size or 'all'}; "
        f"solver {settings.solver}. A method wins an instance if it alone is best.",
    ]
    for comparison, methods in COMPARISONS.items():
        wins = [
            [scope, metric, *_wins(found)]
            for scope in SCOPES
            for metric in METRICS
            if (found := profile(rows, comparison, scope, metric))
        ]
        parts += [f"## Wins: {comparison}", _table(["scope", "metric", *methods, "none"], wins)]
    # FPD_NMT_4 has a row in both comparisons.
    runs = {Run(row["problem"], row["n"], row["method"]): row for row in rows}
    parts += ["## Mean share of the true hypervolume", _shares(list(runs.values()))]
    if failed := [f"- {run.name}: {row['error']}" for run, row in runs.items() if row["error"]]:
        parts += ["## Failed runs", "\n".join(failed)]
    return "\n\n".join(parts) + "\n"


def _wins(found: Profile) -> list[int]:
    """Count each method's outright wins, and then the instances that nobody won."""
    best = np.stack(list(found.ratios.values())) == 1
    decided = best.sum(0) == 1
    return [*best[:, decided].sum(1).tolist(), int((~decided).sum())]


def _shares(rows: list[Row]) -> str:
    methods = list(dict.fromkeys(row["method"] for row in rows))
    lines = []
    for scope, covers in SCOPES.items():
        shares = [[r["share"] for r in rows if covers(r) and r["method"] == m] for m in methods]
        if shares[0]:
            lines.append([scope, *(f"{mean:.3f}" for mean in np.nan_to_num(shares).mean(1))])
    return _table(["scope", *methods], lines)


def _table(header: list[str], body: list[list]) -> str:
    lines = [[str(cell) for cell in line] for line in (header, *body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
