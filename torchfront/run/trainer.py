"""The stochastic scouts of a run: putting them together, and their pilot."""

import math
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.settings import Settings
from ..evaluation.backend_choice import trains_under_vmap
from ..models.norms import Refit
from ..search.stochastic.costs import Costs
from ..search.stochastic.dispatch import Dispatcher
from ..search.stochastic.origin import Origin, find_origin
from ..search.stochastic.pilot import Pilot
from ..search.stochastic.plan import FITTING, HELD_OUT, Plan
from ..search.stochastic.prices import spreads
from ..search.stochastic.scout import Scout
from ..search.stochastic.span_steps import SpanSteps
from ..sets.member import Member
from ..sets.population import Population
from .parts import Parts
from .state import State

# Calibration counts its seeds from 1, and scouts draw theirs below this.
_REFIT_SEED = 2**31


class Trainer:
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        function, data, box, budget = parts.function, parts.data, parts.box, parts.budget
        self._function, self._data, self._box, self._reference = function, data, box, reference
        self._budget, self._ranks = budget, parts.ranks
        self._judge, validation, self.judging = parts.evaluator, None, FITTING
        if settings.early_stopping and parts.validator and parts.validation:
            self._judge, validation = (
                parts.validator,
                (parts.validation[0], parts.validation[1].work),
            )
            if function.layout and any(len(shape) > 1 for shape in function.layout.shapes):
                self.judging = HELD_OUT  # Only a network's matrices have room to overfit.
        costs = Costs(function, data, parts.choice.work, validation, box.lower)
        vmap_from = {"auto": costs.vmap_from, "vmap": 2}.get(settings.evaluator, math.inf)
        may_meet = vmap_from <= len(function.names)  # No wave has more scouts than that.
        if not (may_meet and trains_under_vmap(function, parts.start, data.first_of_training())):
            vmap_from = math.inf
        scout = Scout(function, data, costs, self._judge, box, budget, vmap_from, parts.redraw)
        span_steps = SpanSteps(function, costs.sample, box, budget, settings)
        self.dispatcher = Dispatcher(scout, span_steps, costs, budget, parts.ranks)

    def begin(
        self, state: State, known: Population, reserve: int, rng: np.random.Generator
    ) -> State:
        """Begin a step from the judge's front. Return the state with a region and a plan.

        A pilot that was cut short is made again once a budget allows a whole one.
        """
        plan = state.plan or self._first_plan(known)
        front = known if state.plan else known.merge(plan.trunk.without(known))
        self.dispatcher.begin(front, plan, reserve, rng)
        pilot = Pilot(self.dispatcher, self._reference, rng)
        due = state.region is None or (not state.piloted and pilot.is_affordable)
        if state.plan and not due:
            return state
        region, rates, trunk, elements, whole = pilot.run(self.judging.decay)
        if due:
            piloted = whole and not self._budget.exhausted
            state = replace(state, region=region, indicator=None, piloted=piloted)
        assert state.region is not None
        units = state.region.width, spreads(self._function.outputs.constraints, elements)
        return replace(state, plan=plan.piloted(trunk, rates, *units))

    def _first_plan(self, known: Population) -> Plan:
        """Take the origin from the most central member, which calibration may replace."""
        places = known.values.argsort(0).argsort(0)
        centre = known.rows(places.max(1).argmin(keepdims=True))
        (member,) = centre.members
        origin, moved = self._ranks.lead(lambda: self._calibrated(member), member.point.device)
        if moved and (finite := self._judge.score([moved], counted=False).front()):
            known, centre = known.without(centre).merge(finite), finite
        return Plan.start(known, centre, origin)

    def _calibrated(self, member: Member) -> tuple[Origin, Member | None]:
        """Return the origin, and the member there unless that is the same as ``member``.

        Scouts are scored on buffers that fit the data, so what they are compared with must be too.
        """
        origin = find_origin(self._function, member, self._data.first_of_training(), self._box)
        if origin.point is member.point and not self._function.written:
            return origin, None
        moved = member._replace(point=origin.point)
        return origin, Refit(self._function, self._data)(moved, _REFIT_SEED)
