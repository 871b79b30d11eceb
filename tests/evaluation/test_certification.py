"""Where a sample comes down to a count, the binomial distribution gives the exact coverage."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, Front
from torchfront.evaluation.certification import _safest_first, _walk
from torchfront.evaluation.confidence import student_quantile, upper_bound
from torchfront.evaluation.evidence import Finding


def thresholds(*levels, maximize=()):
    """Members whose limited value rises with their threshold, while their goal falls."""
    t = torch.tensor(levels)[:, None]
    return Front(t, torch.cat([t, -t], 1), ["limited", "goal"], maximize=maximize)


def certify(front, measure, data, limit, **options):
    def outputs(t, *columns):
        return {"limited": measure(t[0], *columns), "goal": -t[0]}

    return front.certify(outputs, data, best="goal", subject_to={"limited": limit}, **options)


def passes(*arguments):
    try:
        certify(thresholds(0.5), *arguments)
    except ValueError as error:
        assert "no member has" in str(error)
        return False
    return True


def events(k, n):
    """Return n different numbers, of which the first k are below 0.5."""
    return torch.cat([torch.linspace(0.1, 0.4, k), torch.linspace(0.6, 0.9, n - k)])


def share(t, u):
    return (u < t).float().mean()


def gap(t, u, group, least=0):
    small, large = (((u < t) * x).sum() / x.sum().clamp(min=least) for x in (group, 1 - group))
    return (small - large).abs()


def two_groups(k, size):
    return torch.cat([events(k, size), events(10, 500)]), (torch.arange(size + 500) < size).float()


def first_unsafe(n, rate):
    """Return the least count that a true ``rate`` stays at or below in over 5 % of the samples."""
    return int(stats.binom.ppf(0.05, n, rate))


def test_a_rare_event_is_certified_no_more_often_than_the_confidence_allows():
    k = first_unsafe(1000, 0.012)
    found = [passes(share, (events(count, 1000),), 0.012) for count in (1, k - 2, k, k + 1)]
    assert found == [True, True, False, False]


@pytest.mark.parametrize("least", [0, 1], ids=["NaN without the group", "0 without the group"])
def test_so_is_a_gap_with_a_small_group(least):
    measure = partial(gap, least=least)
    for size, limit in ((12, 0.1), (40, 0.04), (40, 0.2)):  # The large group's rate is 0.02.
        assert not passes(measure, two_groups(first_unsafe(size, limit + 0.02), size), limit)
    assert passes(measure, two_groups(1, 40), 0.2)


def test_a_worst_group_counts_although_it_looks_better_than_the_other():
    def worst(t, u, group):
        return torch.stack([share(t, u[group == g]) for g in group.unique()]).max()

    assert not passes(worst, two_groups(0, 30), 0.06)  # A true 0.06 gives no event in 16 %.
    assert passes(worst, two_groups(0, 30), 0.2)


def test_a_percentage_gets_the_bound_of_a_share():
    rows = torch.cat([events(0, 40), events(1, 500)]), (torch.arange(540) < 40).float()
    assert not passes(lambda *given: 100 * gap(*given), rows, 0.9)


def test_a_small_group_that_neither_labels_nor_nan_reveal_counts_too():
    def by_age(t, u, age):
        return gap(t, u, (age < 12).float(), least=1)

    u = torch.cat([torch.linspace(0.51, 0.9, 12), events(10, 500)])
    assert not passes(by_age, (u, torch.arange(512.0)), 0.1)


def test_a_rare_class_that_a_rate_ignores_costs_nothing():
    assert passes(lambda t, u, group: share(t, u[group == 0]), two_groups(3, 8), 0.05)


def test_a_quantile_needs_as_many_rows_beyond_it_as_the_sign_test_does():
    def ninetieth(t, u):
        return (u + t).quantile(0.9) - 0.5

    rows = (torch.arange(200.0),)
    exact = stats.binom.ppf(0.95, 200, 0.9)  # This row is the distribution-free bound.
    assert not passes(ninetieth, rows, exact - 1)
    assert passes(ninetieth, rows, exact + 5)


def test_the_bound_covers_the_mean_of_a_long_tail():
    rng, covered = np.random.default_rng(0), []
    for sample in rng.exponential(size=(300, 50)):
        draws = rng.permutation(np.tile(sample, 200)).reshape(200, 50).mean(1)
        covered.append(upper_bound(sample.mean(), draws, 0.05, 50, unit=0) >= 1)
    assert 0.95 <= np.mean(covered) < 0.995


def test_student_quantiles_are_scipys():
    for level, freedom in ((0.05, 19), (1e-4, 19), (0.01, 199)):
        assert student_quantile(level, freedom) == pytest.approx(stats.t.isf(level, freedom), 2e-3)


def test_trying_many_members_costs_no_confidence():
    rng, limits, goal = np.random.default_rng(0), np.zeros(1), -np.arange(30.0)
    order = _safest_first(-goal[:, None], limits, goal)

    def chosen(truth):
        found = truth + rng.standard_normal(30)

        def test(i, level):
            return Finding(found[[i]] - special.ndtri(level), [""])

        return _walk(test, order, goal, limits, 0.05)[0]

    wrong = [chosen(np.zeros(30)) is not None for _ in range(300)]
    assert np.mean(wrong) < 0.05 + 2 * stats.bernoulli.std(0.05) / 300**0.5
    assert chosen(np.r_[9, [-9] * 19, [9] * 10]) == 19  # The order was wrong about the first.


def test_lower_and_upper_limits_hold_together_on_a_sorted_loader():
    def rates(t, score, label):
        alarms = (score > t[0]).float()
        return {"recall": 100 * alarms[label == 1].mean(), "alarms": alarms[label == 0].mean()}

    grid = torch.special.ndtri((torch.arange(300) + 0.5) / 300)
    rows = torch.cat([grid, grid + 3]), (torch.arange(600) >= 300).long()
    t = torch.tensor([0.5, 1.0, 1.3, 1.55, 2.5, 6.0])
    truth = torch.stack([100 * torch.special.ndtr(3 - t), torch.special.ndtr(-t)], 1)
    front = Front(t[:, None], truth + 0.01, ["recall", "alarms"], maximize="recall")
    limits, loader = {"recall": 89, "alarms": 0.1}, DataLoader(TensorDataset(*rows), 64)
    assert front.evaluate(rates, rows).best("recall", limits) == 2
    assert front.certify(rates, loader, best="recall", subject_to=limits) == 3


def test_a_limit_on_the_weights_alone_is_exact():
    def outputs(t, u):
        return {"limited": t[0], "goal": u.mean() - t[0]}

    front, rows = thresholds(0.1, 0.2, 0.3), (events(5, 50),)
    assert front.certify(outputs, rows, best="goal", subject_to={"limited": 0.201}) == 1


@pytest.mark.parametrize(
    ("measure", "rows", "message"),
    [
        (lambda t, u: (u * t).max(), events(5, 100), "as a maximum always has"),
        (lambda t, u: (u < t).sum(), events(5, 100), "as a sum does"),
        (lambda t, u: (t * u.diff()).abs().mean(), events(5, 100), "order of the rows"),
        (share, events(0, 100), "too few events"),
        (share, events(5, 19), "at least 20 rows"),
        (share, (events(5, 50)[:, None] + torch.rand(50, 3) / 99).repeat(3, 1), "copies"),
    ],
)
def test_what_cannot_be_certified_is_refused(measure, rows, message):
    with pytest.raises(ValueError, match=message):
        certify(thresholds(0.5), measure, (rows,), 50)


def test_rows_that_chose_the_members_are_refused(tmp_path):
    def outputs(t, u):
        return {"limited": share(t[0], u), "goal": -t[0]}

    u = torch.rand(400, generator=torch.Generator().manual_seed(0))
    thresholds(0.2, 0.3, 0.9).evaluate(outputs, (u[:200],)).save(tmp_path / "front.pt")
    front = Front.load(tmp_path / "front.pt")
    unaware = Front(front.points, front.values, front.names)
    loader = DataLoader(TensorDataset(u[150:]), 64, shuffle=True)
    for chosen, data in ((front, loader), (front[:1], (u,)), (unaware, (u[:200].flip(0),))):
        with pytest.raises(ValueError, match="already chosen or measured"):
            certify(chosen, share, data, 0.5)
    assert certify(front, share, (u[200:],), 0.5) == 1


@pytest.mark.parametrize("in_batches", [False, True])
def test_a_runs_front_refuses_its_training_and_validation_rows(in_batches):
    def outputs(t, u):
        return {"limited": (t - u).square().mean(), "goal": (t - 2 * u).square().mean()}

    train, held, fresh = torch.rand(3, 2000, generator=torch.Generator().manual_seed(0))
    data = DataLoader(TensorDataset(train), 50, shuffle=True) if in_batches else (train,)
    front = FPD_NMT(outputs, x0=torch.zeros(1), data=data, validation=(held,)).run(0)
    limits = {"best": "goal", "subject_to": {"limited": 9}}
    for rows in (train[:1000], held[1000:]):
        with pytest.raises(ValueError, match="already chosen or measured"):
            front.certify(outputs, (rows,), **limits)
    assert front.certify(outputs, (fresh,), **limits) == 0


def test_bad_arguments_are_named():
    front, rows = thresholds(0.5), (events(5, 50),)
    with pytest.raises(ValueError, match="confidence must be a number from 0.5 to 0.999, got 95"):
        certify(front, share, rows, 0.5, confidence=95)
    with pytest.raises(ValueError, match="needs a limit"):
        front.certify(share, rows, best="goal", subject_to={})
    with pytest.raises(ValueError, match=r"give no \['goal'\]"):
        front.certify(lambda t, u: {"limited": u.mean()}, rows, best=1, subject_to={0: 1})
