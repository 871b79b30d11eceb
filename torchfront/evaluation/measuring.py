"""Measuring finished members on any objectives and data, as the optimizer would."""

from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from ..base.arrays import Floats, to_host
from ..base.box import Box
from ..base.precision import without_autocast
from ..base.warn import warn
from ..loading.data import Data
from ..models.function import Function
from ..models.layout import Layout
from ..models.outputs import Outputs
from ..models.state import Attributes
from ..sets.member import Member
from .meter import Meter
from .probe import differ
from .problem import CountedProblem
from .scoring import doubted_at, draws_noise, resettled, settle_chunks, settle_scoring

UNREPEATABLE = (
    "two evaluations of one point differ, so members' values cannot be compared: the objectives "
    "keep state between calls, such as a counter or a metric that is never reset, or there are "
    "private generators in the model or the data, which torchfront cannot seed; to redraw points "
    "during training, pass resample="
)


class Measured(NamedTuple):
    outputs: Tensor
    """``[N, m + c]``."""
    metrics: Floats


@without_autocast()
def measure(
    objectives: Callable[..., Any],
    source: Any,
    members: list[Member],
    layout: Layout | None,
    outputs: Outputs,
    stored: Floats,
    rows_only: bool = False,
) -> Measured:
    """Measure the members, whose ``outputs`` learn what they stand for.

    The members were chosen on one random draw, which would flatter them on new rows. So it is used
    only where it gives the first one's ``stored`` values again.
    """
    if layout:
        layout, members = fitted_to(objectives, layout, members)
    device = members[0].point.device
    data, attributes = Data(source, device), Attributes(objectives)

    def attempt(tracked: bool, keep_graph: bool) -> Measured:
        function, trial = (
            Function(objectives, layout, device, True, tracked, rows_only, roles)
            for roles in (outputs, copy(outputs))
        )
        function.expect(set().union(*(own for _, own in members)), host_noise=True)
        function.copy_data()
        return _Attempt(function, members, stored, attributes).run(data, trial, keep_graph)

    # Attention layers take another path unless the weights require a gradient, as they did in
    # training. The graph is kept only for a forward that calls autograd.
    for tracked, keep_graph in ((True, False), (True, True)):
        try:
            return attempt(tracked, keep_graph)
        except IndexError:
            if layout or rows_only:
                raise
            return measure(objectives, source, members, layout, outputs, stored, True)  # x[:, 0]
        except RuntimeError as error:
            if "grad" not in str(error):
                raise
    return attempt(tracked=False, keep_graph=True)  # A measure may use NumPy.


def fitted_to(
    objectives: Any, layout: Layout, members: list[Member]
) -> tuple[Layout, list[Member]]:
    """Return the layout and the members as a module takes them, on its device."""
    if not isinstance(objectives, nn.Module):
        raise TypeError("the members are weights: pass a module or Objectives(model, fn)")
    state = objectives.state_dict()
    layout.require_fit(state, "the module")
    layout = layout.with_frozen(state, "the front")
    layout = layout if layout.fits_loss_of(objectives) else layout.without_loss()
    like, size = members[0].point, sum(layout.sizes)
    like = state.get(layout.names[0][0], like) if layout.names else like
    return layout, [Member(point[:size].to(like), own) for point, own in members]


class _Attempt:
    def __init__(
        self, function: Function, members: list[Member], stored: Floats, attributes: Attributes
    ) -> None:
        self._function, self._members = function, members
        self._stored, self._attributes = stored, attributes
        self._loop, self._box = function.loop, Box.parse(None, members[0].point)

    def run(self, given: Data, trial: Function, keep_graph: bool) -> Measured:
        """The ``trial`` function may learn outputs of the wrong size."""
        function, first, data = self._function, self._members[0], copy(given)
        outputs, hooks = function.outputs, torch.autograd.graph.saved_tensors_hooks
        settle_chunks(trial, data, first, self._box)
        if outputs.metrics:  # There may be no other outputs.
            with function.open():
                function.metrics(self._loop.leaves(first.point.clone()), data.first())
        rows = first.point.new_empty(len(self._members), 0)
        if outputs.labels or not outputs.metrics:
            with nullcontext() if keep_graph else hooks(lambda tensor: None, _needs_graph):
                rows, data = self._steady_rows(data)
        metrics = Meter(function, data).measure(self._members if outputs.metrics else [], True)
        if function.before_call == self._attributes.restore:
            self._attributes.restore()
        return Measured(rows, metrics)

    def _steady_rows(self, given: Data) -> tuple[Tensor, Data]:
        rows, steady = self._settled_rows(data := copy(given))
        if not steady:  # Such as a metric that is never reset.
            self._function.before_call = self._attributes.restore
            rows, steady = self._settled_rows(data := copy(given))
        if not steady:
            warn(UNREPEATABLE)
        return rows, data

    def _settled_rows(self, data: Data) -> tuple[Tensor, bool]:
        """Also say whether the first member, measured again after the others, is the same."""
        function, members = self._function, self._members
        settle_scoring(function, data, first := members[0], self._box)
        if draws_noise(function, data, first):
            again = to_host(self._rows([first], data))[0, : len(function.names)]
            data.role = data.role if _same(again, self._stored) else "evaluate"
        rows = self._rows([*members, first], data)
        rows, steady = rows[:-1], _same(*to_host(rows[[0, -1]]))
        if steady and (one := doubted_at(function, data, self._box, members, to_host(rows), True)):
            rows = self._rows(members, resettled(function, data, one, self._box))
        return rows, steady

    def _rows(self, members: list[Member], data: Data) -> Tensor:
        return CountedProblem.plain(self._function, data, self._box).one_by_one(members)


def _same(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and not differ(a, b).any()


def _needs_graph(packed: object) -> NoReturn:
    raise RuntimeError("the objectives call autograd")
