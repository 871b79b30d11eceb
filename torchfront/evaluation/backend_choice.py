"""Whether many points, or many training runs, may share one call of the objectives."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..base.arrays import to_host
from ..base.attempts import runs
from ..base.box import Box
from ..base.capacity import width
from ..base.precision import user_autocasts
from ..base.warn import warn
from ..loading.batch import Batch
from ..models.backends import Backend, Batched, Measures, Vectorized
from ..models.compiled import eagerly
from ..models.ensemble import ProbedEnsemble, with_zeros
from ..models.function import Function
from ..models.state import doubt_about_vmap
from ..sets.member import Member
from .probe import Reading, Verdict, probe

# Work is counted in the elements that one evaluation saves for its backward pass. It is the same
# on every run, which a timing would not be. Below the limit, call overhead outweighs arithmetic.
VMAP_WORK = 100_000
_CHUNK_WORK, LIGHT_WORK = 2**21, 2**11
# In half precision vmap rounds otherwise, and by more than this.
_TOLERANCE = 1e-5
# Probes lie this share of a point's size away from it, or closer if the objectives fail there.
_DISTANCES = (0.1, 0.001)


class Choice(NamedTuple):
    backend: Measures
    work: int = 0
    """Of one evaluation."""
    light: bool = False
    """Whether this is a function of x whose time goes into the call rather than its arithmetic."""
    values_only: bool = False
    """Whether the backend is never asked for gradients."""

    @property
    def cheap(self) -> bool:
        """Whether dozens of points take about as long as one."""
        return self.light and self.vectorized

    @property
    def vectorized(self) -> bool:
        return isinstance(self.backend, Vectorized)


def work_of(function: Function, point: Tensor, batch: Batch) -> int:
    """Count the elements that a call saves, or those that a frozen part makes if they are more."""
    saved = [point.numel()]

    def count(tensor: Tensor) -> Tensor:
        saved.append(0 if tensor.is_nested else tensor.numel())
        return tensor.detach()

    def call() -> None:
        with function.open(), _Unsaved() as unsaved:
            function.loop.values(point[None], batch)
        made.append(unsaved.elements)

    made: list[int] = []
    with eagerly():
        with torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            counted = runs(call)
        if not counted:  # torch.func transforms inside forward refuse these hooks.
            call()
            saved.append(VMAP_WORK)
    return max(sum(saved), made[-1])


class _Unsaved(TorchFunctionMode):
    """Counts the new elements that no gradient passes through."""

    elements = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") not in ("__get__", "detach"):  # Those make no memory.
            for x in result if isinstance(result, tuple) else [result]:
                new = isinstance(x, Tensor) and not any(x is given for given in args)
                if new and not (x.requires_grad or x.is_nested or x._is_view()):
                    self.elements += x.numel()
        return result


def choose_backend(
    function: Function,
    point: Tensor,
    batch: Batch,
    box: Box,
    evaluator: str,
    values_only: bool = False,
) -> Choice:
    """Return the backend for the ``evaluator`` setting: that of the first rule which holds."""
    loop, auto, of_x = function.loop, evaluator == "auto", function.layout is None
    work = work_of(function, point, batch)
    heavy, light = work > VMAP_WORK * width(point.device), of_x and work <= LIGHT_WORK
    chunk = max(2, _CHUNK_WORK * width(point.device) // work)
    vectorized = Vectorized(function, chunk, loop)

    @cache
    def vmap_holds(values_only: bool) -> Verdict:
        if auto and user_autocasts() and not of_x:
            return Verdict("it ignores autocast")
        call = partial(loop.values, point[None], batch)
        if auto and (doubt := doubt_about_vmap(function.open(), call)):
            return Verdict(doubt)
        return holds(vectorized, function, [point], batch, box, values_only)

    if evaluator == "compile":
        function.compile()
        with function.open(columns=function.outputs.sample):
            (loop.values if values_only else loop.jacobians)(point[None], batch)
    if evaluator in ("loop", "compile") or (auto and heavy):
        return Choice(loop, work, light)
    # Batches cost a second look at each member, which only a light function makes up for.
    pays = auto and of_x and (light or not vmap_holds(values_only))
    if (pays or evaluator == "batched") and not values_only:
        batched = Batched(function, chunk, vectorized if vmap_holds(False) else loop)
        if verdict := holds(batched, function, [point], batch, box):
            return Choice(batched, work, light)
        if evaluator == "batched":
            advice = " from those of a point alone; look for a reduction that lacks dim=-1"
            reason = verdict.reason + (advice if verdict.known else "")
            raise ValueError(f"evaluator='batched' cannot be used: {reason}")
    if verdict := vmap_holds(values_only):
        return Choice(vectorized, work, light, values_only)
    if evaluator == "vmap":
        warn(f"vmap cannot run these objectives, using the loop: {verdict.reason}")
    return Choice(loop, work, light)


def holds(
    backend: Vectorized,
    function: Function,
    near: Sequence[Tensor],
    batch: Batch,
    box: Box,
    values_only: bool = False,
) -> Verdict:
    """Probe a backend ``near`` some points. At them, zeros may hide a fault, or kinks feign one."""
    # With as many points as variables or outputs, a wrong axis would fit.
    sizes = {len(near[0]), len(function.names), *function.outputs.constraints.sizes}
    count = min(set(range(max(len(near), 2), 100)) - (sizes if type(backend) is Batched else set()))
    bare = type(backend)(function, count, fallback=None)

    def read(points: Tensor, path: Backend, gradients: bool) -> Reading:
        with function.open(columns=function.outputs.sample):
            if not gradients:
                return Reading(to_host(path.values(points, batch)))
            values, jacobians = path.differentiated(points, batch)
        return Reading(to_host(values), jacobians)

    for share in _DISTANCES:
        points = [box.nearby(near[i % len(near)], share / (-2) ** i) for i in range(count)]
        at = partial(read, torch.stack(points))
        ways = [partial(at, bare, gradients) for gradients in {False, not values_only}]
        plain = partial(at, function.loop, not values_only)
        if (verdict := probe(plain, ways, tolerance=_TOLERANCE)).known:
            break
    return verdict


def lockstep_holds(
    function: Function, members: Sequence[Member], batch: Batch, box: Box, vectorized: bool
) -> Verdict:
    """Probe a training step of two runs with one backward pass, near these ``members``."""
    pair, shares = (members[0], members[-1]), (0.1, -0.05)
    points = [function.split(box.nearby(x.point, y)) for x, y in zip(pair, shares, strict=True)]

    def weigh(values: list[Tensor], found: Tensor) -> Tensor:
        """Give each output the same say, whatever its units."""
        values.append(found)
        return (1 / found.abs()).nan_to_num(1, 1)

    def read(groups: list[list[int]], vectorized: bool) -> Reading:
        values, gradients = list[Tensor](), []
        for group in groups:
            weights = [torch.stack(x) for x in zip(*(points[i] for i in group), strict=True)]
            buffers = [pair[i].buffers for i in group]
            with function.open(training=True):
                ensemble = ProbedEnsemble(function, weights, buffers, vectorized)
                found = ensemble.gradients(batch.copy(), partial(weigh, values))
            pieces = with_zeros(found, weights, range(len(weights)))
            gradients.append(torch.cat([x.reshape(len(group), 1, -1) for x in pieces], 2))
        return Reading(to_host(torch.cat(values)), torch.cat(gradients))

    if vectorized and (function.host_noise or user_autocasts()):
        return Verdict("vmap would give all runs the same random numbers, or ignore autocast")
    step = partial(function.loop.values, members[0].point[None], batch.copy())
    if vectorized and (doubt := doubt_about_vmap(function.open(training=True), step)):
        return Verdict(doubt)
    apart, together = partial(read, [[0], [1]], False), partial(read, [[0, 1]], vectorized)
    return probe(apart, [together], tolerance=_TOLERANCE)
