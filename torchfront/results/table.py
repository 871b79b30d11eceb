"""A front's values as text: for the terminal and as CSV."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike

_SHOWN_ROWS = 15
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(values: Floats, names: Sequence[str]) -> str:
    """Return a table of evenly spaced members, both ends included."""
    shown = np.unique(np.linspace(0, len(values) - 1, _SHOWN_ROWS).round().astype(int))
    rows = [["member", *names], *([str(i), *(f"{v:.5g}" for v in values[i])] for i in shown)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    if len(shown) < len(values):
        lines.append(f"({len(shown)} of {len(values)} members)")
    return "\n".join(lines)


def write_csv(path: PathLike, values: Floats, names: Sequence[str], points: Floats | None) -> None:
    # A leading apostrophe makes a spreadsheet show a name instead of running it as a formula.
    header = [
        "'" + name if name.lstrip(" ").startswith(_FORMULA_STARTS) else name for name in names
    ]
    if points is not None:
        header += [f"x{i + 1}" for i in range(points.shape[1])]
        values = np.hstack([values, points])
    text = io.StringIO()
    csv.writer(text).writerows([header, *values.tolist()])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
