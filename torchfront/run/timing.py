"""How a deadline sizes the work beside the search: the rows that score, and the end of a run."""

import math
from dataclasses import replace

from ..base.settings import Settings
from ..base.warn import warn
from ..evaluation.samples import enlarged
from ..sets.member import Member
from ..sets.population import Population
from .parts import Parts
from .state import State

# Members are compared on all rows if there is time for this many passes, and else on a sample.
_PASSES = 200
# Scoring the members again, on more rows, may take a tenth of the time.
_PASSES_PER_MEMBER = 10
# The last audit takes about this many passes. With the last picture, it may have this share of
# a run's time.
_AUDIT_PASSES, _AUDIT_SHARE = 4, 0.2
# The same for measuring the results: on all rows, on the validation rows, and their metrics.
# One member is measured in any case, so it may have more.
_RESULTS_SHARE, _ONE_MEMBER_SHARE = 0.1, 0.3
# A young front is likely to grow to this size within a step.
_LIKELY_MEMBERS = 10
# Results that take no longer than this are measured even if the time is up.
GRACE_SECONDS = 0.2
PART_OF_THE_FRONT = "max_seconds left time to measure only"
"""How the warning begins that ``run`` returns fewer members than there are."""


def with_enough_rows(parts: Parts, state: State, settings: Settings) -> Parts:
    """Return parts that score on as many rows as the time allows, or ``parts`` if they do.

    An early-stopped run only reports its training values, so they stay on the first sample.
    """
    if not any(parts.sample_sizes):
        return parts
    problem, validation, member = parts.problem, parts.validation, Member(parts.start, {})
    held = len(state.population) + len(state.validation or ())
    seconds = problem.budget.seconds_left() / max(_PASSES, _PASSES_PER_MEMBER * held)
    # A user's proposer is promised values on all rows, and exact gradients are of all rows.
    if needs_all := bool(settings.proposers) or not parts.stochastic:
        seconds = math.inf
    if needs_all or not state.early_stopping:
        problem = enlarged(problem, member, seconds)
    validation = validation and enlarged(validation, member, seconds)
    same = problem is parts.problem and validation is parts.validation
    return parts if same else replace(parts, problem=problem, validation=validation)


def seconds_to_finish(parts: Parts, state: State, total: float, drawing: float) -> float:
    """Return the time to keep for what follows the last step, in a run of ``total`` seconds."""
    early = state.early_stopping
    audit = _AUDIT_PASSES * parts.scorer(early).pace.seconds + drawing
    each = parts.all_rows(early).seconds
    if parts.validation and not early:
        each += parts.validation.pace.seconds
    results = each * max(len(state.result_values), _LIKELY_MEMBERS)
    one_member = min(each * (1 + parts.all_rows(early).extra_passes), _ONE_MEMBER_SHARE * total)
    return min(audit, _AUDIT_SHARE * total) + max(min(results, _RESULTS_SHARE * total), one_member)


def measurable(state: State, parts: Parts) -> Population:
    """Return as many members as the time left can measure for the user, and at least one."""
    front, all_rows = state.best, parts.all_rows(state.early_stopping)
    each = all_rows.seconds
    if each * len(front) <= GRACE_SECONDS:
        each = 0.0
    count = parts.problem.budget.fits(each, with_reserve=True)
    chosen = state.worthiest(front.values, count - all_rows.extra_passes)
    if len(chosen) < len(front):
        warn(
            f"{PART_OF_THE_FRONT} {len(chosen)} of the front's {len(front)} members, at about "
            f"{each:.2g} s each; optimizer.front measures the others and returns them all"
        )
    return front.rows(chosen)
