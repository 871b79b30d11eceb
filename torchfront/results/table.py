"""A front's values as text: for the terminal, for a notebook and as CSV."""

import csv
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike

if TYPE_CHECKING:
    from pandas import DataFrame

_SHOWN_ROWS = 15
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table(NamedTuple):
    cells: Floats
    header: Sequence[str]
    errors: Floats | None
    """The standard errors of the first columns."""
    labels: Sequence[str] | None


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


def as_text(table: Table) -> str:
    """Return a table of evenly spaced members, both ends included."""
    rows, note = _excerpt(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, note] if note else lines)


def as_html(table: Table) -> str:
    """Return the same table. The classes keep a notebook from reading dollar signs as maths."""
    (header, *rows), note = _excerpt(table)

    def line(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line(header, "th")}</thead>'
        f"<tbody>{body}</tbody></table>{note}"
    )


def as_frame(table: Table) -> "DataFrame":
    from pandas import DataFrame

    return DataFrame(_by_column(table)).rename_axis("member")


def write_csv(path: PathLike, table: Table) -> None:
    columns = _by_column(table._replace(labels=table.labels and list(map(_inert, table.labels))))
    text = io.StringIO()
    csv.writer(text).writerows([map(_inert, columns), *zip(*columns.values(), strict=True)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _inert(text: str) -> str:
    """A leading apostrophe makes a spreadsheet show a text instead of running it as a formula."""
    return "'" + text if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _by_column(table: Table) -> dict[str, Any]:
    """Errors and labels come last, so that no value's column depends on them."""
    names, columns = list(table.header), table.cells.T.tolist()
    if table.errors is not None:
        names += [f"{name} (s.e.)" for name in names[: table.errors.shape[1]]]
        columns += table.errors.T.tolist()
    if table.labels:
        names, columns = [*names, "label"], [*columns, table.labels]
    return dict(zip(distinct(names), columns, strict=True))


def _excerpt(table: Table) -> tuple[list[list[str]], str]:
    count, labels = len(table.cells), table.labels
    shown = np.unique(np.linspace(0, count - 1, _SHOWN_ROWS).round().astype(int))
    rows = [["member", *["label"] * bool(labels), *table.header]]
    for i in shown:
        cells = [f"{value:.5g}" for value in table.cells[i]]
        for j, error in enumerate(() if table.errors is None else table.errors[i]):
            cells[j] = _with_error(table.cells[i, j], error)
        rows.append([str(i), *([labels[i]] if labels else []), *cells])
    return rows, f"({len(shown)} of {count} members)" if len(shown) < count else ""


def _with_error(value: float, error: float) -> str:
    """Give two digits of the error, and the value to the same place."""
    if 1e-5 <= error < 100:
        places = max(1 - int(np.floor(np.log10(error))), 0)
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{value:.5g} ± {error:.2g}"
