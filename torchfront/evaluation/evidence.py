"""Testing on fresh rows whether one member keeps upper limits on some outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Indices, Mask
from ..sets.member import Member
from .confidence import is_open_above, normal_quantile, upper_bound, varies
from .groups import FEWEST_ROWS, Groups, disturbed, find_groups
from .resampling import NO_SAMPLE, Resampler

# Resamples are added in these numbers, until a member passes at a level this many times stricter.
_STAGES, _CLEARLY = (20, 40, 140), 20
# Giving each row twice may change a value by this share, as it does an interpolated quantile.
_DOUBLING_SLACK = 0.25


class Finding(NamedTuple):
    bounds: Floats
    """The upper confidence bound of each output; NaN where the rows allow none."""
    obstacles: list[str]
    """For each output, why they allow none; else empty."""
    tested: bool = True
    """False if the values themselves break a limit. The ``bounds`` are then those values."""


class Evidence:
    """All values are to be low: ``signs`` turns the user's into those."""

    def __init__(
        self, resampler: Resampler, signs: Floats, estimates: Floats, limits: Floats, before: Floats
    ) -> None:
        """The ``estimates [N, k]`` are on all fresh rows, and those ``before`` on other rows."""
        self._resampler, self._signs = resampler, signs
        self._estimates, self._limits = estimates, limits
        self._draws: dict[int, list[Floats]] = {}
        self._sizes = np.abs(np.nan_to_num([*estimates, limits], posinf=0, neginf=0)).max(0)
        self._beyond: dict[int, tuple[float, float]] = {}
        # Such as a norm of the weights. Rates without events are the same for all members.
        unmoved = np.isclose(estimates, before, rtol=1e-6, atol=0, equal_nan=True).all(0)
        self._of_weights = unmoved & np.array([varies(column) for column in estimates.T])

    def test(self, i: int, level: float) -> Finding:
        """Bound member ``i``'s outputs. It may stop early where they clearly pass or fail."""
        estimates, limits = self._estimates[i], self._limits
        if not (estimates <= limits).all():
            return Finding(estimates, [""] * len(limits), tested=False)
        groups = find_groups(
            self._resampler, self._resampler.members[i], self._signs * estimates, self._sizes
        )
        for stages in range(1, len(_STAGES) + 1):
            draws = self._resampled(i, stages)
            if stages == 1:
                self._require_sample(i, draws)
            strict = self._finding(i, draws, groups, level / _CLEARLY)
            if (strict.bounds <= limits).all() or (groups.rows < FEWEST_ROWS).any():
                break
            with np.errstate(invalid="ignore"):
                hopeless = estimates + normal_quantile(level) * draws.std(0) / 2 > limits
            if hopeless.any() and not any(strict.obstacles):
                break
        return self._finding(i, draws, groups, level)

    def _finding(self, i: int, draws: Floats, groups: Groups, level: float) -> Finding:
        bounds, obstacles = np.full(len(self._limits), np.nan), [""] * len(self._limits)
        for j, (estimate, own) in enumerate(zip(self._estimates[i], draws.T, strict=True)):
            if groups.rows[j] < FEWEST_ROWS or not np.isfinite(own).all():
                obstacles[j] = f"needs a class or a group with fewer than about {FEWEST_ROWS} rows"
            elif self._of_weights[j] and groups.constant[j] and not varies(own):
                bounds[j] = estimate
            elif not is_open_above(estimate, own):
                obstacles[j] = (
                    "has too few events, or too few rows beyond it, as a maximum always has"
                )
            else:
                bounds[j] = upper_bound(estimate, own, level, groups.rows[j], groups.units[j])
                if groups.units[j]:
                    error = self._error_at_limit(i, j, own.var(ddof=1))
                    bounds[j] = max(bounds[j], estimate + normal_quantile(level) * error)
        return Finding(bounds, obstacles)

    def _error_at_limit(self, i: int, j: int, variance: float) -> float:
        """Return the standard error that a rate would have at its limit, as a score test uses.

        A small group in which this member has no event adds nothing to its variance. So this
        interpolates to the variance of the nearest member beyond the limit, which shows the group.
        """
        if j not in self._beyond:
            self._beyond[j] = self._nearest_beyond(i, j)
        value, theirs = self._beyond[j]
        ends = [self._estimates[i, j], value]
        return float(np.sqrt(np.interp(self._limits[j], ends, [variance, theirs])))

    def _nearest_beyond(self, i: int, j: int) -> tuple[float, float]:
        """Return the value and the variance of a member beyond the limit; 0 if there is none."""
        resampler, limit = self._resampler, self._limits[j]
        members, column = resampler.members, self._estimates[:, j]
        if not (column > limit).any():  # Disturbed weights usually break it.
            members = disturbed(members[i])
            found = resampler.values(members, [np.arange(resampler.count)])
            column = self._signs[j] * found[0, :, j]
        if not (beyond := np.flatnonzero(column > limit)).size:
            return limit, 0.0
        other = beyond[column[beyond].argmin()]
        draws = self._values(members[other], list(resampler.resamples(_STAGES[-1])))[:, j]
        return column[other], draws[np.isfinite(draws)].var(ddof=1) if varies(draws) else 0.0

    def _resampled(self, i: int, stages: int) -> Floats:
        draws, resampler = self._draws.setdefault(i, []), self._resampler
        for size in _STAGES[len(draws) : stages]:
            draws.append(self._values(resampler.members[i], list(resampler.resamples(size))))
        return np.vstack(draws[:stages])

    def _values(self, member: Member, selections: Sequence[Indices]) -> Floats:
        return self._signs * self._resampler.values([member], selections)[:, 0]

    def _require_sample(self, i: int, draws: Floats) -> None:
        """Refuse outputs that are no property of the distribution which the rows come from."""
        resampler, member = self._resampler, self._resampler.members[i]
        with np.errstate(invalid="ignore"):
            errors = draws.std(0)
        unordered = resampler.unordered([member], self._signs * self._estimates[[i]], errors)
        self._refuse(~unordered, NO_SAMPLE)
        halves = np.array_split(np.random.default_rng(0).permutation(resampler.count), 2)
        once = self._values(member, halves).sum(0)
        twice = self._values(member, [np.repeat(half, 2) for half in halves]).sum(0)
        with np.errstate(invalid="ignore"):
            grows = np.abs(twice - once) > np.maximum(errors, _DOUBLING_SLACK * np.abs(once))
        self._refuse(
            grows, "change with the number of rows, as a sum does; use a mean or a rate instead"
        )

    def _refuse(self, chosen: Mask, reason: str) -> None:
        if names := [x for x, flag in zip(self._resampler.names, chosen, strict=True) if flag]:
            raise ValueError(f"limits on {names} cannot be certified: they {reason}")
