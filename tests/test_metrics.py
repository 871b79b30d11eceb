"""The indicators against brute force, pymoo and examples small enough to check by eye."""

from itertools import product
from math import inf, nan

import numpy as np
import pytest
import torch
from pymoo.indicators.igd_plus import IGDPlus

from torchfront import metrics

STAIRS = [[0, 2], [1, 1], [2, 0]]


def lattice_points(seed, m):
    """Few distinct coordinates, so that ties and duplicates are common."""
    return np.random.default_rng(seed).integers(0, 4, (9, m)).astype(float)


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_purity_agrees_with_pairwise_comparison(m):
    for seed in range(20):
        fronts = [lattice_points([seed, k], m) for k in range(3)]
        union = np.concatenate(fronts)
        beaten = [any((b <= a).all() and (b < a).any() for b in union) for a in fronts[0]]
        assert metrics.purity(*fronts) == pytest.approx(1 - np.mean(beaten))


def test_purity_of_equal_dominated_and_empty_fronts():
    assert metrics.purity(STAIRS, STAIRS) == 1
    assert metrics.purity(STAIRS, [[0, 0]]) == 0
    assert metrics.purity(STAIRS, []) == 1
    assert metrics.purity([], STAIRS) == 0


@pytest.mark.parametrize("m", [2, 3, 4])
def test_hypervolume_counts_the_dominated_cells(m):
    for seed in range(10):
        points = lattice_points(seed, m)
        cells = sum((points <= corner).all(1).any() for corner in product(range(3), repeat=m))
        assert metrics.hypervolume(points, [3] * m) == pytest.approx(cells)


def test_share_ignores_units_and_points_beyond_the_reference():
    truth, found = np.array(STAIRS), np.array([[1, 1], [-1, 4.5]])
    assert metrics.share(found, truth) == pytest.approx(9 / 13)
    scale, shift = [1e-3, 1e4], [5, -7]
    assert metrics.share(found * scale + shift, truth * scale + shift) == pytest.approx(9 / 13)
    assert metrics.share(truth, truth) == 1


@pytest.mark.parametrize("m", [2, 3, 6])
def test_igd_plus_agrees_with_its_definition_and_pymoo(m):
    values, truth = np.random.default_rng(m).random((2, 15, m))
    distances = np.linalg.norm((values[:, None] - truth).clip(min=0), axis=-1)
    assert metrics.igd_plus(values, truth) == pytest.approx(distances.min(0).mean())
    assert metrics.igd_plus(values, truth) == pytest.approx(IGDPlus(truth)(values))


def test_spread():
    assert metrics.spread(STAIRS) == (1, 0)
    assert metrics.spread([[4, 0], [0, 2], [1, 1]]) == (3, 2 / 4)
    assert metrics.spread(STAIRS, [[-1, 2], [6, 0]]) == (4, 5 / 7)
    assert metrics.spread(STAIRS, [[1, 1]]) == (1, 0)
    assert metrics.spread([[1, 1]], STAIRS) == (1, 1)
    assert metrics.spread([[1, 1]]) == (0, 0)


def test_an_empty_front_scores_worst():
    assert metrics.hypervolume([], [1, 1]) == metrics.share(torch.zeros(0, 2), STAIRS) == 0
    assert metrics.igd_plus([], STAIRS) == inf
    assert metrics.spread([]) == (inf, inf)


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        tuple,
        lambda rows: np.asfortranarray(rows, dtype=float)[::-1],
        lambda rows: torch.tensor(rows, dtype=torch.bfloat16),
        lambda rows: list(torch.tensor(rows, dtype=torch.float32, requires_grad=True)),
    ],
)
def test_any_container_will_do(convert):
    assert metrics.hypervolume(convert(STAIRS), convert([3, 3])) == 6
    assert metrics.purity(convert(STAIRS), convert([[1, 0.5]])) == 2 / 3
    assert metrics.igd_plus(convert(STAIRS), convert([[0, 0], [1, 1]])) == pytest.approx(0.5**0.5)


def test_profile_with_ties_and_failures():
    profile = metrics.performance_profile({"a": [1, 2, 6, nan, inf], "b": [1, 4, 2, 5, None]})
    assert profile.taus.tolist() == [1, 2, 3]
    taus = [0.5, 1, 2, 2.9, 3, inf]
    assert profile.fraction("a", taus).tolist() == [0, 0.4, 0.4, 0.4, 0.6, 0.6]
    assert profile.fraction("b", taus).tolist() == [0, 0.6, 0.8, 0.8, 0.8, 0.8]


def test_profile_of_zero_costs():
    profile = metrics.performance_profile({"a": [0, -0.0], "b": [0, 1]})
    assert [ratios.tolist() for ratios in profile.ratios.values()] == [[1, 1], [1, inf]]


def test_a_purity_of_zero_is_never_within_any_factor():
    purities = {"a": [0, 0.5, 0.0], "b": [1, 0.25, -0.0]}
    profile = metrics.performance_profile({k: metrics.inverse_cost(v) for k, v in purities.items()})
    assert profile.ratios["a"].tolist() == [inf, 1, inf]
    assert profile.ratios["b"].tolist() == [1, 2, inf]


def test_hypervolume_cost_is_positive_despite_rounding():
    costs = metrics.hypervolume_cost([3, 5, 1e12 + 1e-3, nan], [5, 5, 1e12, 5])
    np.testing.assert_array_equal(costs, [2 + 1e-7, 1e-7, 1e-7, nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.purity(STAIRS), "at least one rival"),
        (lambda: metrics.purity(STAIRS, [[1, 2, 3]]), r"'values': 2, 'rivals\[0\]': 3"),
        (lambda: metrics.purity([1, 2], STAIRS), r"values must have shape \[N, m\], got \[2\]"),
        (lambda: metrics.spread([[1, 2], [3]]), "values must be a rectangular array"),
        (lambda: metrics.spread([[1, nan]]), "values must be finite, got nan"),
        (lambda: metrics.hypervolume(STAIRS, 3), r"reference must have shape \[m\]"),
        (lambda: metrics.hypervolume(STAIRS, [3, 3, 3]), "numbers of objectives must agree"),
        (lambda: metrics.hypervolume(STAIRS, [3, inf]), "reference must be finite"),
        (lambda: metrics.igd_plus(STAIRS, []), "true_front must hold at least one point"),
        (lambda: metrics.share(STAIRS, [[1, 1]]), "true_front must vary"),
        (lambda: metrics.inverse_cost([-1]), "scores must not be negative"),
        (lambda: metrics.hypervolume_cost([1, 2], [3]), "shape of volumes"),
        (lambda: metrics.performance_profile([[1]]), "costs must map each method"),
        (lambda: metrics.performance_profile({}), "one number per method and instance"),
        (lambda: metrics.performance_profile({"a": []}), "one number per method and instance"),
        (lambda: metrics.performance_profile({"a": [1], "b": [1, 2]}), r"'a': \[1\], 'b': \[2\]"),
        (lambda: metrics.performance_profile({"a": [-1, nan]}), "must not be negative, got -1"),
        (lambda: metrics.performance_profile({"a": [1]}).fraction("b", 1), r"one of \['a'\]"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
