"""Faults in the objectives that would otherwise give a wrong front without a word."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..base.attempts import runs
from ..base.precision import HALF, HALF_ADVICE
from ..base.trees import map_plain
from ..base.warn import warn
from ..evaluation.measuring import UNREPEATABLE
from ..loading.data import Data
from ..models.function import Function
from ..models.graph import nodes_behind
from ..models.layout import state_tensors
from ..objectives import as_vector
from ..sets.member import Member


def require_clean_forward(function: Function, point: Tensor, data: Data) -> None:
    """Refuse objectives that edit their data, or that hold on to the module's own parameters."""
    function.require_autograd()
    copies: list[Tensor] = []

    def copied(tensor: Tensor) -> Tensor:
        copies.append(tensor.detach().clone().requires_grad_(tensor.requires_grad))
        return copies[-1]

    first = data.first_as_cut()
    batch = first._replace(content=map_plain(copied, first.content))
    versions = [copy._version for copy in copies]
    with (
        function.open(),
        _explaining_half_precision(function),
    ):
        output = as_vector(function(leaves := function.loop.leaves(point.clone()), batch))
    if versions != [copy._version for copy in copies]:
        if not (data.loader and data.loader.fresh):
            raise ValueError(
                "the objectives change their data in place, so no two evaluations would agree; "
                "write x = x - 1 rather than x -= 1"
            )
        function.copy_data()  # One batch serves many members.
    module, reached = function.module, _parameters_behind(output)
    reached = {identity: x for identity, x in reached.items() if identity not in map(id, leaves)}
    own = {id(p): name for name, p in module.named_parameters()} if module is not None else {}
    if stale := [name for identity, name in own.items() if identity in reached]:
        raise ValueError(
            f"the objectives use {stale} through a reference taken earlier, which does not follow "
            "a member's weights; read parameters from the module inside forward, and detach() "
            "copies that are meant to stay fixed"
        )
    _warn_of_untrained(function, [list(p.shape) for p in reached.values()])


@contextmanager
def explaining_modes(fresh: Callable[[], Function], point: Tensor, data: Data) -> Iterator[None]:
    """Explain an error that only eval mode causes. A ``fresh`` function has seen no outputs."""

    def runs_in(training: bool) -> bool:
        batch = data.first_as_cut().copy()
        return runs(lambda: fresh().values_at(Member(point, {}), batch, training=training))

    try:
        yield
    except Exception as error:
        if fresh().in_training and not runs_in(training=False) and runs_in(training=True):
            error.add_note(
                "Members are scored in eval mode, and these objectives only run in training mode, "
                "as a detector's losses do. To score in training mode too, pass "
                "Objectives(model, fn), and begin fn with model.train()."
            )
        raise


@contextmanager
def _explaining_half_precision(function: Function) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        fixed = function.layout.fixed.values() if function.layout else ()
        if any(x.dtype in HALF for x in fixed) and re.search("BFloat16|Half", str(error)):
            raise RuntimeError(f"{error}; {HALF_ADVICE}") from error
        raise


def _parameters_behind(output: Tensor) -> dict[int, nn.Parameter]:
    """Return, by identity, the user's parameter objects that a gradient of ``output`` reaches."""
    leaves = (getattr(node, "variable", None) for node in nodes_behind([output]))
    return {id(leaf): leaf for leaf in leaves if isinstance(leaf, nn.Parameter)}


def _warn_of_untrained(function: Function, strangers: list[list[int]]) -> None:
    module, layout = function.module, function.layout
    state = state_tensors(module) if module is not None else {}
    variables = {id(state[keys[0]]) for keys in layout.names} if layout else set()
    hidden = [
        name
        for name, p in (module.named_parameters() if module is not None else ())
        if p.requires_grad and id(p) not in variables
    ]
    if strangers or hidden:
        which = f"parameters of the shapes {strangers}" if strangers else f"the parameters {hidden}"
        warn(
            f"the objectives use {which}, which are not among the variables and stay untrained; "
            "make them part of the model or of a loss module, or freeze them",
        )
    if late := [key for key, x in state.items() if getattr(x, "_post_accumulate_grad_hooks", None)]:
        warn(
            f"the post-accumulate hooks of {late} never run, since torchfront fills no .grad; "
            "use register_hook",
        )


def warn_unless_repeatable(function: Function, point: Tensor, data: Data) -> bool:
    """Evaluate one point twice, and say whether the values were the same."""
    values = [function.values_at(Member(point, {}), batch) for batch in data.first_twice()]
    if same := torch.allclose(values[0], values[1], rtol=1e-4, atol=0, equal_nan=True):
        return same
    warn(f"{UNREPEATABLE}; a checkpoint will not load either")
    return same
