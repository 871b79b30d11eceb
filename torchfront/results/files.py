"""The file of a front; see docs/formats.md."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..base.storage import decoding, read, require_format, write
from ..base.trees import map_tensors
from ..base.types import PathLike
from ..models.layout import Layout, read_buffers
from ..objectives import per_objective

_FORMAT, _VERSION = "torchfront front", 4
_PUBLIC = ("points", "values", "names", "maximize", "constraints", "metrics", "errors", "labels")


def write_front(path: PathLike, parts: Mapping[str, Any]) -> None:
    """The ``parts`` are the arguments of ``Front``."""
    layout, weights = parts["_layout"], parts["_loss_weights"]
    public = {x: list(parts[x]) if isinstance(parts[x], tuple) else parts[x] for x in _PUBLIC}
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        **map_tensors(Tensor.cpu, public),
        "layout": layout and layout.encode(),
        "buffers": map_tensors(Tensor.cpu, parts["_buffers"]),
        "loss_weights": None if weights is None else weights.tolist(),
        "rows": parts["_rows"],
        "seen": [torch.from_numpy(hashes) for hashes in parts["_seen"]],
    }
    write(content, path)


def read_front(path: PathLike) -> dict[str, Any]:
    """Return the arguments of ``Front``, on the CPU."""
    content = read(path)
    require_format(content, _FORMAT, _VERSION, str(path))
    with decoding(str(path)):
        layout = content["layout"] and Layout.decode(content["layout"], torch.device("cpu"))
        points, weights, buffers = content["points"], content.get("loss_weights"), None
        if content["version"] > 1:
            buffers = read_buffers(content["buffers"], len(points), layout, points.device)
        return {name: content[name] for name in _PUBLIC if name in content} | {
            "_layout": layout,
            "_buffers": buffers,
            "_loss_weights": weights and per_objective(weights, content["names"], "loss_weights"),
            "_rows": content.get("rows"),
            "_seen": [hashes.numpy() for hashes in content.get("seen", ())],
        }
