"""New training data from the user's ``resample`` function, for our search to train on."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..base.attempts import describe
from ..base.precision import users_autocast
from ..base.randomness import stream
from ..base.trees import map_plain, map_tensors
from ..loading.columns import is_array, shapes_of
from ..loading.data import Data
from ..models.function import Function
from ..sets.member import Member

_LABEL = "the draw of resample="


class Redraw:
    def __init__(self, resample: Callable[[Any], Any], function: Function, data: Data) -> None:
        """Draws must have the form of ``data``, and are cut into minibatches as that is."""
        self._resample, self._function, self._data = resample, function, data
        first = data.first_as_cut()
        self._form, self._nan = _form(first.content), _has_nan(first.content)
        self._batch_size = first.rows if data.loader else data.batch_size
        self.begin(0, -1)

    def begin(self, seed: int, step: int) -> None:
        """A step's draws follow from this alone."""
        self._key, self._count = (seed, step), 0

    def __call__(self, member: Member) -> Data:
        function, device = self._function, member.point.device
        self._count += 1
        with function.open(stream("resample", *self._key, self._count), host=True):
            function.bind_buffers(member.buffers)
            try:
                with users_autocast():
                    drawn = self._resample(
                        function.lend(function.loop.leaves(member.point.clone()))
                    )
            except Exception as error:
                error.add_note("resample= raised this; the run is as its last whole step left it")
                raise
        data = Data(map_plain(_detached, drawn), device, _LABEL)
        self._require_form(data, drawn)
        if data.loader or not self._batch_size:
            return data
        return self._data.cut_alike(data, self._batch_size)

    def require_usable(self, member: Member) -> None:
        """Make a first draw, so that a fault shows before any training."""
        batch = self(member).first_of_training()
        try:
            self._function.values_at(member, batch)
        except Exception as error:
            raise ValueError(
                f"the objectives fail on {_LABEL} ({describe(error)}); it has the "
                f"shapes {shapes_of(batch.content)}, and data "
                f"{shapes_of(self._data.first().content)}"
            ) from error

    def _require_form(self, data: Data, drawn: Any) -> None:
        if data.loader and not self._data.loader:
            raise TypeError(f"{_LABEL} is a loader or a list of batches, but data is not")
        content = data.first().content
        if (form := _form(content)) != self._form:
            raise ValueError(
                f"resample= must return data of the same form as data=, which is {self._form}, "
                f"got {'None' if drawn is None else form}"
            )
        if any(shape[0] == 0 for shape in shapes_of(content)):
            raise ValueError(f"{_LABEL} has no rows")
        if _has_nan(content) and not self._nan:
            raise ValueError(f"{_LABEL} holds NaN or infinity, and data does not")


def _detached(tensor: Tensor) -> Tensor:
    """Cut a draw off from the model that made it. Forward may want its gradient all the same."""
    return tensor.detach().requires_grad_(tensor.requires_grad)


def _form(content: Any) -> str:
    """Describe the arguments by all but their sizes, which may differ from draw to draw."""

    def describe(argument: Any) -> str:
        if not is_array(argument) or not hasattr(argument, "dtype"):
            return "…"
        return f"{len(argument.shape)}-d {str(argument.dtype).removeprefix('torch.')}"

    if isinstance(content, Mapping):
        return f"{{{', '.join(sorted(f'{key}: {describe(content[key])}' for key in content))}}}"
    return f"({', '.join(map(describe, content))})"


def _has_nan(content: Any) -> bool:
    flags: list[bool] = []
    map_tensors(lambda x: flags.append(not (x.is_sparse or x.isfinite().all())), content)
    return any(flags)
