"""A front as one interactive HTML file, which needs no network."""

import json
from collections.abc import Sequence
from importlib import resources

import numpy as np

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike
from .axes import spans_decades


def write_page(
    path: PathLike,
    cells: Floats,
    header: Sequence[str],
    objectives: int,
    shown: Sequence[int],
    marked: dict[str, int],
    fell_together: bool,
) -> None:
    """The ``objectives`` are the first columns, and the page opens on those ``shown``."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise ImportError('an HTML page needs Plotly: pip install "torchfront[html]"') from error
    finite, log = np.isfinite(cells), np.zeros(len(header), dtype=bool)
    log[:objectives] = spans_decades(
        cells[finite[:, :objectives].all(1), :objectives], fell_together
    )
    log &= (cells > 0).all(0)
    columns = zip(
        header, np.where(finite, cells, np.array(None)).T.tolist(), log.tolist(), strict=True
    )
    content = {
        "columns": [{"name": name, "values": x, "log": flag} for name, x, flag in columns],
        "shown": list(shown),
        "marked": marked,
        "parallel": objectives > 3 or len(shown) > 3,
    }
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    head, middle, tail = template.split("/* inserted */")
    # No name may end the script that holds it.
    data = json.dumps(content).replace("<", "\\u003c")
    with replacing(path) as file:
        file.write("".join([head, get_plotlyjs(), middle, data, tail]).encode())
