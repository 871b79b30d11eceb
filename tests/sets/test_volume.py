import moocore
import numpy as np
import pytest

from torchfront.sets.volume import contributions, hypervolume


def sphere(count, m):
    points = np.abs(np.random.default_rng(m).standard_normal((count, m)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_rows_outside_the_reference_or_not_finite_add_nothing():
    values = np.array([[1, 2], [2, 1], [0, 4], [np.nan, 0], [-np.inf, 1]])
    assert hypervolume(values, np.array([3.0, 3])) == 3


@pytest.mark.parametrize("m", [6, 10])
def test_the_estimate_is_close_whatever_the_units(m):
    values, units = sphere(20, m), np.logspace(-4, 4, m)
    exact = moocore.hypervolume(values, ref=np.full(m, 1.5))
    assert hypervolume(values * units, 1.5 * units, units) == pytest.approx(exact, rel=0.05)
    assert hypervolume(values * units, 1.5 * units) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("m", "least"), [(2, 0.999), (3, 0.999), (5, 0.9)])
def test_contributions_follow_the_volume_lost_with_each_row(m, least):
    values, reference = sphere(12, m), np.full(m, 1.1)
    lost = [-moocore.hypervolume(np.delete(values, i, 0), ref=reference) for i in range(12)]
    assert np.corrcoef(lost, contributions(values, reference))[0, 1] > least
