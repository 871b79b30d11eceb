import moocore
import numpy as np
import pytest

from torchfront.sets.cap import thin


@pytest.mark.parametrize("m", [2, 3, 4, 10])
def test_each_objectives_best_stays(m):
    values = np.random.default_rng(0).dirichlet(np.ones(m), 300)
    kept = thin(values, 20, np.full(m, 0.8))
    assert len(set(kept)) == 20
    assert set(values.argmin(0)) <= set(kept)


def test_a_dense_line_is_thinned_to_nearly_the_best_spacing():
    def line(t):
        return np.stack([t, 1 - t], axis=1)

    values = line(np.random.default_rng(0).beta(0.5, 2, 3000))
    best = line(np.linspace(values[:, 0].min(), values[:, 0].max(), 30))
    found = values[thin(values, 30, np.full(2, 1.1))]
    volumes = [moocore.hypervolume(front, ref=[1.1, 1.1]) for front in (found, best)]
    assert volumes[0] > 0.997 * volumes[1]


def test_rows_beyond_the_reference_go_first_and_the_farthest_before_the_nearer():
    values = np.array([[0, 9], [1, 8], [2, 6], [3, 2], [3.01, 1.99], [4, 1]])
    assert thin(values, 5, np.array([5.0, 5])).tolist() == [0, 2, 3, 4, 5]


def test_a_lead_of_one_rounding_error_protects_no_outlier():
    values = np.array([[np.nextafter(0.3, 0), 5], [0.3, 1], [0.6, 0.5], [1, 0]])
    assert thin(values, 3, np.array([9.0, 9])).tolist() == [1, 2, 3]


def test_many_objectives_are_thinned_as_well_as_by_exact_contributions():
    values = np.abs(np.random.default_rng(0).standard_normal((80, 5)))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    exact, reference = values, np.full(5, 1.2)
    while len(exact) > 24:
        exact = np.delete(exact, moocore.hv_contributions(exact, ref=reference).argmin(), 0)
    found = values[thin(values, 24, reference)]
    volumes = [moocore.hypervolume(front, ref=reference) for front in (found, exact)]
    assert volumes[0] > 0.98 * volumes[1]
