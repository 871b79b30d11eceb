import numpy as np
import pytest

from torchfront.optim.scalarization import Scalarization
from torchfront.proposers.payoff import PayoffTable


def table_of(*paths):
    table, each = PayoffTable(paths[0][:1]), Scalarization.each_alone(np.ones(2))
    for j, path in enumerate(paths):
        table.enter(j, each.rows(slice(j, j + 1)), path, j)
    return table


def bowls(x):
    return np.stack([(x + 1) ** 2, (x - 1) ** 2], axis=1)


@pytest.mark.parametrize(("factors", "shifts"), [([1, 1], [0, 0]), ([1e6, 1e-3], [-5e6, 7])])
def test_it_has_the_ideal_and_the_nadir_point_in_any_units(factors, shifts):
    paths = (bowls(np.array([0.0, end])) * factors + shifts for end in (-1, 1))
    normalization = table_of(*paths).normalization(None)
    np.testing.assert_allclose(normalization.ideal, shifts)
    np.testing.assert_allclose(normalization.unit, np.multiply(4, factors))


def test_a_descents_last_gains_and_its_failures_set_no_range():
    first = np.array([[1, 1], [np.nan, 0], [0.02, 3], [0.01, 1e3], [0, 1e9]])
    normalization = table_of(first, np.array([[1, 1], [2, 0]])).normalization(None)
    assert (normalization.ideal.tolist(), normalization.unit.tolist()) == ([0, 0], [2, 3])


def test_a_users_reference_takes_the_place_of_the_nadir_estimate():
    paths = (bowls(np.array([0.0, end])) for end in (-1, 1))
    normalization = table_of(*paths).normalization(np.array([2.0, 9.0]))
    assert normalization.given and normalization.reference.tolist() == [2, 9]
