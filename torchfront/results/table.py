"""A front's values as text: for the terminal, for a notebook and as CSV."""

import csv
import html
import io
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike

_SHOWN_ROWS = 15
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def distinct(names: Sequence[str]) -> list[str]:
    """Append underscores to each name that an earlier one has, until it is like no other."""
    taken, header = set(names), dict[str, None]()
    for name in names:
        if name in header:
            while name in taken:
                name += "_"
            taken.add(name)
        header[name] = None
    return list(header)


def as_text(values: Floats, names: Sequence[str]) -> str:
    """Return a table of evenly spaced members, both ends included."""
    rows, note = _excerpt(values, names)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, note] if note else lines)


def as_html(values: Floats, names: Sequence[str]) -> str:
    """Return the same table. The classes keep a notebook from reading dollar signs as maths."""
    (header, *rows), note = _excerpt(values, names)

    def line(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line(header, "th")}</thead>'
        f"<tbody>{body}</tbody></table>{note}"
    )


def _excerpt(values: Floats, names: Sequence[str]) -> tuple[list[list[str]], str]:
    shown = np.unique(np.linspace(0, len(values) - 1, _SHOWN_ROWS).round().astype(int))
    rows = [["member", *names], *([str(i), *(f"{v:.5g}" for v in values[i])] for i in shown)]
    return rows, f"({len(shown)} of {len(values)} members)" if len(shown) < len(values) else ""


def write_csv(path: PathLike, values: Floats, names: Sequence[str]) -> None:
    # A leading apostrophe makes a spreadsheet show a name instead of running it as a formula.
    header = [
        "'" + name if name.lstrip(" ").startswith(_FORMULA_STARTS) else name for name in names
    ]
    text = io.StringIO()
    csv.writer(text).writerows([header, *values.tolist()])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
