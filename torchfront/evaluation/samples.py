"""The problem on a sample of long data, on a larger one, and on all rows.

Set-up works on a small sample, so that its time does not grow with the rows. A run that is short of
time also compares its members on one. The values that users get are always those on all rows.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..base.arrays import Floats
from ..base.attempts import attempt_or
from ..base.box import Box
from ..base.pace import Pace
from ..loading.data import Data
from ..models.function import Function
from ..sets.member import Member
from ..sets.population import Population
from .backend_choice import choose_backend, work_of
from .meter import Meter
from .problem import CountedProblem
from .remembered import Remembered
from .scoring import defines_all, doubted_at, resettled, settle, settle_scoring

# The rows of set-up's sample. It is not worth drawing if they are more than this share of all.
_FIRST_SIZE, _LARGEST_FIRST_SHARE = 256, 1 / 4
# The smaller sample, and the work on it from which a model is costly; see ``work_of``.
_FEW_ROWS, _COSTLY = 32, 2**22


def first_sample(
    function: Function, data: Data, member: Member, box: Box, steers: bool = True
) -> Data:
    """Return a small sample, or the ``data`` itself if it is short or no sample stands for it.

    Unless the data ``steers`` the search, a costly model gets a smaller one.
    """

    def usable(sample: Data) -> bool:
        return sample.share <= _LARGEST_FIRST_SHARE and defines_all(function, sample, member, box)

    if not steers and (few := data.sample(_FEW_ROWS)).sample_size:
        work = attempt_or(lambda: few.calls * work_of(function, member.point, few.first()), int)
        if work > _COSTLY and usable(few):
            return few
    return sample if usable(sample := data.sample(_FIRST_SIZE)) else data


def on_rows(
    problem: CountedProblem, data: Data, member: Member, chunks: bool = True
) -> CountedProblem:
    """Return the problem on other ``data``, whose shortcuts are probed at ``member``.

    Tensors are scored in one call, unless ``chunks`` are allowed.
    """
    (settle if chunks else settle_scoring)(problem.function, data, member, problem.box)
    given, choice = (problem.function, member.point, data.first()), problem.choice
    if choice.values_only:  # Whether vmap pays depends on the size of the batches.
        choice = choose_backend(*given, problem.box, "auto", values_only=True)
    else:
        choice = choice._replace(work=work_of(*given))
    return replace(problem, data=data, choice=choice, pace=Pace())


def enlarged(problem: CountedProblem, member: Member, seconds: float) -> CountedProblem:
    """Return the problem on about as many rows as one member is scored on in these ``seconds``."""
    while size := problem.data.sample_size:
        if not problem.pace.seconds:
            problem.measure([member])
        pace, most = problem.pace.seconds, 2 / problem.data.share
        own = seconds / pace if pace * most > seconds else most
        if (factor := problem.ranks.lead(partial(float, own), member.point.device)) < 2:
            break
        # A short pass is mostly overhead, so the larger sample may show room for yet more.
        problem = on_rows(problem, problem.data.sample(size * 2 ** int(np.log2(factor))), member)
    return problem


class AllRows:
    """Measures members for the user, on all rows of the data that a problem may be a sample of."""

    def __init__(self, problem: CountedProblem, meter: Meter, start: Tensor) -> None:
        """The ``meter`` is that on the problem's own rows."""
        self._sampled, self._sampled_meter, self._start = problem, meter, start
        self._problem: CountedProblem | None = None
        self._remembered = Remembered()

    @property
    def seconds(self) -> float:
        """What one more member would take, with its metrics."""
        problem, data = self._sampled, self._sampled.data
        # A call on tensors handles the weights once, however many rows it has.
        by_rows = 1 if data.loader else 1 - len(self._start) / problem.choice.work
        scoring = problem.pace.seconds * (1 - by_rows + by_rows / data.share)
        return self._sampled_meter.pace.seconds / data.share + bool(data.sample_size) * scoring

    @property
    def extra_passes(self) -> int:
        """Those beyond one a member: to prove that chunks will do, and see ``Meter.measure``."""
        data, metrics = self._sampled.data, self._sampled.function.outputs.metrics
        return max(bool(data.sample_size) and not (self._problem or data.loader), bool(metrics))

    @cached_property
    def meter(self) -> Meter:
        """It is for members that have been through ``__call__``."""
        problem = self._problem
        return Meter(problem.function, problem.data) if problem else self._sampled_meter

    def __call__(self, members: Population) -> Population:
        """Return those that are still nondominated. The last call's members are remembered."""
        if not self._sampled.data.sample_size:
            return members
        scored = self._sampled.tabulate(members.members, self._remembered(members, self._measure))
        require_finite(scored, self._sampled)
        return replace(scored, violation=members.violation).front()

    def _measure(self, members: list[Member]) -> Floats:
        function, box, seen = self._sampled.function, self._sampled.box, None
        if self._problem is None:
            data, trained = self._sampled.data.sample(0), not members[0].point.equal(self._start)
            seen = settle(function, data, members[0], box, trained)
            self._problem = CountedProblem.plain(function, data, box)
        outputs = self._problem.measure(members if seen is None else members[1:])
        outputs = outputs if seen is None else np.vstack([seen, outputs])
        if doubted := doubted_at(function, self._problem.data, box, members, outputs, False):
            data = resettled(function, self._problem.data, doubted, box)
            self._problem = CountedProblem.plain(function, data, box)
            return self._problem.measure(members)
        return outputs


def require_finite(scored: Population, problem: CountedProblem) -> None:
    if not scored.finite():
        names = problem.function.outputs.named(~np.isfinite(scored.outputs).all(0))
        raise ValueError(
            f"no member has finite values any more: {names} gave NaN or infinity on the rows of "
            f"{problem.data.label}=, so look for such entries there, or a change in the objectives"
        )
