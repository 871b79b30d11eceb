"""A front as one interactive HTML file, which needs no network. Its parts are in ``web/``."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from importlib import resources

import numpy as np

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike
from .axes import spans_decades

_ROWS = {
    "training": "the training rows",
    "validation": "the validation rows. These also chose the members, so expect worse on new rows",
    "given": "the rows that were given to evaluate() or from_models()",
}


def write_page(
    path: PathLike,
    cells: Floats,
    header: Sequence[str],
    objectives: int,
    shown: Sequence[int],
    marked: dict[str, int],
    fell_together: bool,
    *,
    signs: Mapping[str, float] | None = None,
    errors: Mapping[str, Floats] | None = None,
    labels: Sequence[str] | None = None,
    rows: str | None = None,
    has_weights: bool = True,
) -> None:
    """Write the page of a table of ``cells [N, columns]``.

    Args:
        objectives: How many of the first columns are objectives.
        shown: The columns on which the page opens.
        marked: The members to point out, by the word for each.
        signs: By column, 1 if lower is better and -1 if higher is. A constraint has neither.
        errors: By column, the standard errors ``[N]``.
        rows: What the values were measured on, if that is known: a key of ``_ROWS``.
        has_weights: Whether the members are a module's weights, rather than points x.
    """
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError('an HTML page needs Plotly: pip install "torchfront[html]"') from error
    losses = cells[:, :objectives]
    log = spans_decades(losses[np.isfinite(losses).all(1)], fell_together).tolist()
    better = {name: "lower" if sign > 0 else "higher" for name, sign in (signs or {}).items()}
    columns = [
        {
            "name": name,
            "values": _numbers(cells[:, j]),
            "errors": _numbers(errors[name]) if errors and name in errors else None,
            "better": better.get(name),
            "spansDecades": j < objectives and log[j],
        }
        for j, name in enumerate(header)
    ]
    content = {
        "columns": columns,
        "objectives": objectives,
        "shown": list(shown),
        "marked": marked,
        "labels": labels,
        "rows": _ROWS.get(rows or ""),
        "hasWeights": has_weights,
    }
    # By this the page knows whether the choices that the browser remembers are of this front.
    content["digest"] = hashlib.sha256(json.dumps(content).encode()).hexdigest()
    # No name may end the script that holds it.
    given = {"front": json.dumps(content).replace("<", "\\u003c"), "plotly": get_plotlyjs()}
    page = re.sub(
        r"/\* insert (\S+) \*/", lambda x: given.get(x[1]) or _part(x[1]), _part("page.html")
    )
    with replacing(path) as file:
        file.write(page.encode())


def _part(name: str) -> str:
    return resources.files(__package__).joinpath("web", name).read_text("utf-8")


def _numbers(values: Floats) -> list[float | None]:
    """Return the values for JSON, which has no NaN or infinity.

    Values of float32 get their shortest decimals. An accuracy of 0.923 would otherwise be
    0.92299998, and miss a typed limit of 0.923.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    exact = single if np.array_equal(single, values, equal_nan=True) else values
    return [float(str(x)) if np.isfinite(x) else None for x in exact]
