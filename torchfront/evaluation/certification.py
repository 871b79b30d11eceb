"""Choosing a member whose limits hold at a stated confidence, although many are tried.

This is Pareto Testing (Laufer-Goldshtein et al., arXiv 2210.07913). The rows that chose the members
put them in order from the safest to the boldest, and fresh rows test them in that order. A member
that passes hands its level on to the next, so the order costs no confidence. Each member also has a
small level of its own, as in the fallback procedure (Wiens, 2003), so that one early failure does
not rule out all others. A member passes if each of its limits does at that level, which needs no
correction for their number (an intersection-union test).
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Floats, Indices
from ..loading.fingerprints import mostly_distinct
from .evidence import Evidence, Finding
from .groups import FEWEST_ROWS
from .resampling import Resampler

_OWN_SHARE = 0.1


def certify(
    resampler: Resampler,
    signs: Floats,
    limits: Floats,
    before: Floats,
    now: Floats,
    confidence: float,
) -> int:
    """Return the chosen member. All values are to be low; ``signs`` turns the user's into those.

    ``before`` and ``now`` are ``[N, k + 1]``, on the earlier and on the fresh rows: the k limited
    outputs, and then the goal.
    """
    if resampler.count < FEWEST_ROWS:
        raise ValueError(f"certify needs at least {FEWEST_ROWS} rows, got {resampler.count}")
    if not mostly_distinct(resampler.whole):
        raise ValueError(
            "certify needs independent rows, but many of these are copies of others; "
            "pass each row once, without oversampling"
        )
    evidence = Evidence(resampler, signs, now[:, :-1], limits, before[:, :-1])
    order = _safest_first(before[:, :-1], limits, before[:, -1])
    chosen, findings = _walk(evidence.test, order, now[:, -1], limits, 1 - confidence)
    if chosen is None:
        raise ValueError(
            f"on these {resampler.count} rows, no member has "
            f"{_shortfall(findings, resampler.names, signs, limits)} at a confidence of "
            f"{confidence:g}; pass more rows, or relax subject_to"
        )
    return chosen


def _safest_first(risks: Floats, limits: Floats, goal: Floats) -> Indices:
    """Order the members, and leave out those that a safer one beats in the ``goal``."""
    rows = np.flatnonzero(np.isfinite(risks).all(1) & np.isfinite(goal))
    if len(rows) == 0:
        return rows
    # The interquartile range, since one extreme member must not decide a limit's unit.
    units = np.subtract(*np.quantile(risks[rows], [0.75, 0.25], axis=0))
    excess = ((risks[rows] - limits) / np.where(units > 0, units, 1)).max(1)
    order = rows[np.lexsort((-goal[rows], excess))]
    return order[goal[order] <= np.minimum.accumulate(goal[order])]


def _walk(
    test: Callable[[int, float], Finding], order: Indices, goal: Floats, limits: Floats, risk: float
) -> tuple[int | None, list[Finding]]:
    """Return the member with the least ``goal`` among those that pass, and what the tests found.

    All that pass keep their ``limits``, but for a probability of ``risk``.
    """
    own, handed_on = _OWN_SHARE * risk / len(goal), (1 - _OWN_SHARE) * risk
    goal = np.where(np.isnan(goal), np.inf, goal)
    chosen, least, findings = None, np.inf, []
    others = [i for i in np.argsort(goal, kind="stable") if i not in order]
    for place, i in enumerate([*order, *others]):
        handed_on = handed_on if place < len(order) else 0.0
        if goal[i] >= least and not (handed_on and goal[order[place:]].min() < least):
            handed_on = 0.0
            continue
        findings.append(found := test(int(i), level := handed_on + own))
        if (found.bounds <= limits).all() and goal[i] < least:
            chosen, least = int(i), goal[i]
        # The safest members often have no event to bound. They are not chosen, and end nothing.
        handed_on = 0.0 if (found.bounds > limits).any() else level
    return chosen, findings


def _shortfall(
    findings: Sequence[Finding], names: Sequence[str], signs: Floats, limits: Floats
) -> str:
    """Say for each limit what the rows could show. All values are to be low, but for ``signs``."""
    parts = []
    for j, (name, sign, limit) in enumerate(zip(names, signs, limits, strict=True)):
        tested = [x for x in findings if x.tested]
        bounds = [x.bounds[j] for x in tested if np.isfinite(x.bounds[j])]
        reasons = [f"the best bound is {sign * min(bounds):.4g}"] if bounds else []
        obstacles = dict.fromkeys(x.obstacles[j] for x in tested if x.obstacles[j])
        reasons += [f"{'for some it' if bounds else 'it'} {obstacle}" for obstacle in obstacles]
        seen = [x.bounds[j] for x in findings if not x.tested and np.isfinite(x.bounds[j])]
        if seen and not tested:
            reasons = [f"the best value is {sign * min(seen):.4g}"]
        relation = "<=" if sign > 0 else ">="
        said = "; ".join(reasons) or "no member has finite values"
        parts.append(f"{name!r} {relation} {sign * limit:g} ({said})")
    return " and ".join(parts) + " all at once" * (len(parts) > 1)
