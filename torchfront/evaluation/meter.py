"""Metrics: outputs that are measured for finished members, on all rows, and never steer."""

import numbers
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Mask
from ..base.attempts import attempt, describe, runs
from ..base.pace import Pace
from ..base.precision import HALF
from ..base.trees import map_plain
from ..base.warn import warn
from ..loading.batch import Batch
from ..loading.columns import concatenate, is_array
from ..loading.data import Data
from ..models.function import Function
from ..sets.member import Member
from ..sets.population import Population
from .backend_choice import work_of
from .probe import Reading, differ
from .regrouping import MANY_SHUFFLED, Room, are_means, survives_shuffle
from .remembered import Remembered


class Meter:
    def __init__(self, function: Function, data: Data) -> None:
        self._function, self._data = function, data
        self._remembered = Remembered()
        self._whole: list[Batch] | None = None
        self._warned: set[str] = set()
        self.pace = Pace()
        """Of measuring one member."""

    def __call__(self, population: Population) -> dict[str, Floats]:
        """Return each metric ``[N]``. Those of the last call's members are remembered."""
        if not (names := self._function.outputs.metrics):
            return {}
        return dict(zip(names, self._remembered(population, self.measure).T, strict=True))

    def seconds_for(self, population: Population) -> float:
        """Return about how long a call on it would take."""
        return len(self._remembered.new_in(population)) * self.pace.seconds

    @torch.inference_mode(False)
    def measure(self, members: Sequence[Member], strict: bool = False) -> Floats:
        """Unless ``strict``, a metric that fails is NaN, so that the members are not lost."""
        if not members:
            return np.empty((0, len(self._function.outputs.metrics)))
        # The first goes twice, to show a metric that remembers earlier calls.
        again = members[:1] if len(members) > 1 or self._whole is None else []
        if self._whole is None:
            self._whole = self._at_once(members[0])
        with self.pace.timing(len(members) + len(again)):
            ((parts, rows),) = self._collect(members[:1], self._whole or self._apart())
            averaged = [not isinstance(own[0], partial) for own in parts.values()]
            found, rest = [self._values(parts, rows, strict)], [*members[1:], *again]
            del parts
            # A partial holds a member's outputs on all rows. Numbers can share one pass.
            for group in [rest] if rest and all(averaged) else [[member] for member in rest]:
                batches = self._whole or self._apart()
                found += [self._values(*one, strict) for one in self._collect(group, batches)]
        table = np.array(found)
        self._warn(
            differ(table[0], table[-1]),
            "differ between two measurements of one member; a torchmetrics object that is never "
            "reset does that, so use its functional form",
        )
        if not self._whole and any(averaged) and max(rows) > 1:
            self._warn_unless_means(members[len(members) // 2], np.array(averaged))
        return table[: len(members)]

    def _at_once(self, member: Member) -> list[Batch]:
        """Return all rows as one batch, since a metric need be no mean; none if they cannot be."""
        data, function, count = self._data, self._function, self._data.epoch_size[0]
        if data.in_chunks:
            room = Room(work_of(function, member.point, data.first()), 0)
            return [data.tensors] if room.fits(data.calls) else []
        if data.loader is None or count == 1:
            return [data.first()]
        room = Room.of(function, data, member.point)._replace(most=np.inf)
        if not room.fits(count):
            return []
        if not survives_shuffle(
            partial(self._read, member), data, room.choose(count)[:MANY_SHUFFLED]
        ):
            return []
        whole = attempt(lambda: data.merged(count) if data.in_batches else data.first())
        if isinstance(whole, Exception) or not runs(partial(self._collect, [member], [whole])):
            return []
        return [whole]

    def _apart(self) -> Iterable[Batch]:
        return self._data.fixed_minibatches() if self._data.loader else self._data.batches()

    def _read(
        self, member: Member, batches: Iterable[Batch], draw: int = 0, gradients: bool = False
    ) -> Reading:
        """A ``Reader`` of the metrics, which have no gradients."""
        (found,) = self._collect([member], batches, f"probe {draw}")
        return Reading(self._values(*found, True)[None])

    def _collect(
        self, members: Sequence[Member], batches: Iterable[Batch], role: str | None = None
    ) -> list[tuple[dict[str, list[Any]], list[int]]]:
        """Return, for each member, what each batch gave for each metric, and the batches' rows."""
        function, rows = self._function, []
        found: list[dict[str, list[Any]]] = [
            {x: [] for x in function.outputs.metrics} for _ in members
        ]
        with function.open(role=role or self._data.role):
            for batch in batches:
                rows.append(batch.rows)
                for member, parts in zip(members, found, strict=True):
                    function.bind_buffers(member.buffers)
                    leaves = function.loop.leaves(member.point.clone())
                    for name, part in function.metrics(leaves, batch).items():
                        parts[name].append(_kept(part))
        return [(parts, rows) for parts in found]

    def _values(self, parts: dict[str, list[Any]], rows: list[int], strict: bool) -> Floats:
        return np.array([self._value(name, parts[name], rows, strict) for name in parts])

    def _value(self, name: str, parts: list[Any], rows: list[int], strict: bool) -> float:
        def number() -> float:
            if isinstance(parts[0], partial):
                return _number(_joined(parts, rows)(), name)
            values = np.array([_number(part, name) for part in parts])
            return float(np.average(values, weights=rows)) if len(parts) > 1 else values[0]

        if not isinstance(found := number() if strict else attempt(number), Exception):
            return found
        chosen = [x == name for x in self._function.outputs.metrics]
        self._warn(chosen, f"failed with {describe(found)}, and are NaN there")
        return np.nan

    def _warn_unless_means(self, member: Member, averaged: Mask) -> None:
        data, room = self._data, Room(np.inf, np.inf)
        room = Room.of(self._function, data, member.point) if data.loader else room
        batches = room.choose(data.epoch_size[0] if data.loader else data.calls)
        verdict = are_means(partial(self._read, member), data, batches, room)
        self._warn(
            averaged if verdict.differing is None else averaged & verdict.differing,
            f"{'are' if verdict.known else 'may be'} no means over rows, and {data.label} cannot "
            "be measured at once, so they are only means over its batches; for true values, return "
            "functools.partial(metric, predictions, targets)",
        )

    def _warn(self, chosen: Iterable[bool], message: str) -> None:
        pairs = zip(self._function.outputs.metrics, chosen, strict=True)
        if names := [name for name, flag in pairs if flag and name not in self._warned]:
            self._warned.update(names)
            warn(f"the metrics {names} {message}")


def _kept(part: Any) -> Any:
    """Let go of the graph and the device, and of weights that the next member replaces."""

    def copied(tensor: Tensor) -> Tensor:
        dtype = torch.float32 if tensor.dtype in HALF else tensor.dtype  # NumPy has no bfloat16.
        return tensor.detach().to("cpu", dtype, copy=True)

    on_host = partial(map_plain, copied)
    if isinstance(part, partial):
        return partial(part.func, *on_host(part.args), **on_host(part.keywords))
    return on_host(part)


def _joined(parts: list[partial[Any]], rows: list[int]) -> partial[Any]:
    """Return the call on all rows."""
    if len(parts) == 1:
        return parts[0]
    args = [_column([part.args[i] for part in parts], rows) for i in range(len(parts[0].args))]
    keywords = {key: _column([x.keywords[key] for x in parts], rows) for key in parts[0].keywords}
    return partial(parts[0].func, *args, **keywords)


def _column(pieces: list[Any], rows: list[int]) -> Any:
    """Join one argument. It may be a constant, or have other lengths, as masked tokens do."""
    first = pieces[0]
    if not (is_array(first) and len(first.shape)) or list(map(len, pieces)) == rows:
        return concatenate(pieces, rows, inner=True)
    constant = all(np.array_equal(piece, first) for piece in pieces)
    return first if constant else concatenate(pieces, list(map(len, pieces)))


def _number(value: Any, name: str) -> float:
    if isinstance(value, Tensor | np.ndarray | np.generic) and np.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        found = f"shape {list(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise TypeError(f"the metric {name!r} must be one real number, got {found}")
    return float(value)
