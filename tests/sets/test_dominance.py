import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance

from tests.cases import weakly_dominates
from torchfront.sets.dominance import covered, covers, crowding, dominated, nondominated

grids = st.tuples(st.integers(1, 20), st.integers(2, 5)).flatmap(
    lambda shape: arrays(float, shape, elements=st.integers(0, 3))
)


@given(grids)
def test_nondominated_keeps_the_last_of_equal_rows(values):
    table = weakly_dominates(values, values)
    beaten = (table & ~table.T).any(0) | np.tril(table & table.T, -1).any(0)
    assert (nondominated(values) == ~beaten).all()


@given(grids)
def test_dominated_is_strict(values):
    stable = values[nondominated(values)]
    strictly = weakly_dominates(stable, values) & ~weakly_dominates(values, stable).T
    assert (dominated(values, stable) == strictly.any(0)).all()


@pytest.mark.parametrize("m", [2, 3, 10])
@pytest.mark.parametrize("size", [5, 300, 2500])
def test_covering_agrees_with_all_pairs(m, size):
    rng = np.random.default_rng(size)
    by = np.round(40 * rng.dirichlet(np.ones(m), size))
    values = by[rng.integers(size, size=200)] + rng.integers(-2, 2, (200, m))
    values[0, 0] = np.nan
    assert (covered(values, by) == weakly_dominates(by, values).any(0)).all()
    assert (covers(values, by) == weakly_dominates(values, by).any(1)).all()


@pytest.mark.parametrize("m", [2, 3])
def test_crowding_is_that_of_nsga2(m):
    values = np.random.default_rng(0).random((30, m))
    np.testing.assert_allclose(crowding(values) / m, calc_crowding_distance(values))


def test_a_constant_objective_makes_no_end_points():
    values = np.array([[1, 5, 1.0], [0, 5, 4], [4, 5, 0]])
    assert crowding(values).tolist() == [2, np.inf, np.inf]
