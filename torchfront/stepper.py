"""The present state of a run, and each way in which it changes: a step, an audit or a load."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .base.arrays import Floats
from .base.precision import without_autocast
from .base.settings import Settings
from .base.signals import signals_held, signals_kept
from .base.warn import warn
from .report import StepReport, StopReason
from .run.audit import Audit, rescored
from .run.limits import Stall
from .run.parts import Parts
from .run.scored import Scored
from .run.state import State
from .run.step import Step
from .run.timing import with_enough_rows
from .run.unmoved import unmoved
from .run.users import UsersStates
from .run.validation import overfitting
from .setup.gradients import FlatObjectives
from .setup.resume import resume
from .setup.sources import Sources


class Stepper:
    parts: Parts
    state: State
    _step: Step
    _audit: Audit
    _flat: FlatObjectives

    def __init__(
        self,
        parts: Parts,
        state: State,
        settings: Settings,
        reference: Floats | None,
        users: UsersStates,
    ) -> None:
        self._settings, self._reference, self._users = settings, reference, users
        self._ranks = parts.problem.ranks
        self._begin(parts, state)
        leads = self._ranks.rank == 0
        self._watching_overfit = leads and parts.validation is not None and not state.early_stopping
        self._unwarned_start = state.record if leads else None

    @property
    def stall(self) -> Stall:
        return self._step.stall

    @signals_kept()
    @without_autocast()
    def prepare(self, after_user: bool) -> None:
        """Make any audit that is due before a step, and score on more rows if there is time."""
        if (due := self._audit.is_due(self.state)) or (after_user and self.state.step):
            self.audit(due, after_user)
        if (parts := with_enough_rows(self.parts, self.state, self._settings)) is not self.parts:
            self._begin(parts, rescored(self.state, parts, self._settings.max_points))
            if self._unwarned_start is not None:
                self._unwarned_start = None if self.state.step else self.state.record

    @signals_kept()
    @without_autocast()
    def advance(self, scored: Scored) -> StepReport:
        with self._users.transaction():
            with signals_kept():  # A step in which some code swallowed a signal must not count.
                state, report = self._step(scored)
                self._flat.check(self.parts, state)
                # Training may warm up a weight on purpose. The paper's steps get no extra call.
                if self.state.step and self._settings.kinds and not self.parts.stochastic:
                    self._audit.warn_if_changed(self.parts, self.state)
            self._ranks.meet()
            self.state = state
        return report

    @contextmanager
    def keeping_scored(self) -> Iterator[Scored]:
        """If a step ends in an exception meanwhile, keep the members that it has scored."""
        scored = Scored(self.state)
        try:
            yield scored
        except BaseException:
            if self.state is scored.last:
                self.state = scored.interrupted(self._settings.max_points)
            raise

    @without_autocast()
    def audit(self, thorough: bool, after_user: bool) -> None:
        """If the user's code ran since the last step, the objectives may have changed."""
        with signals_kept():
            parts, state = self._audit(self.parts, self.state, thorough, after_user)
        if parts is not self.parts:
            self._step = Step(parts, self._settings, self._reference)
        if state is not self.state:
            self._unwarned_start = None  # Its values are of other objectives.
        self.parts, self.state = parts, state

    @signals_held()
    @without_autocast()
    def restore(self, content: Any, label: str, sources: Sources) -> None:
        given = self.parts, sources, self._settings, self._reference, self._users
        with self._users.transaction(), self._ranks.together():
            resumed = resume(content, label, *given)
        self._begin(*resumed)

    def warn_if_overfitting(self) -> None:
        if self._watching_overfit and (lost := overfitting(self.state)):
            self._watching_overfit = False
            warn(lost)

    @signals_kept()
    @without_autocast()
    def warn_if_unmoved(self, reason: StopReason) -> None:
        start = self._unwarned_start
        if start is not None and (said := unmoved(self.parts, start, self.state, reason)):
            self._unwarned_start = None
            warn(said)

    def _begin(self, parts: Parts, state: State) -> None:
        """Go on from a state whose values are unrelated to those before."""
        self._step = Step(parts, self._settings, self._reference)
        self._audit = Audit(parts, state, self._settings.max_points)
        self._flat = FlatObjectives(parts, state)
        self.parts, self.state = parts, state
