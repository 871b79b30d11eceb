import numpy as np
import torch

from torchfront.method.candidates import Candidates
from torchfront.sets.member import members_at
from torchfront.sets.population import Population


def table(values, violation=0.0):
    """Each point is its own values."""
    values = np.array(values, dtype=float)
    return Population.of(members_at(torch.tensor(values)), values, values[:, :0], violation)


def test_rows_keep_all_that_is_known_of_them_and_share_their_tensors():
    population, jacobians = table([[0, 3], [1, 2], [2, 1]]), torch.randn(2, 2, 2)
    population.store_jacobians(np.array([0, 2]), jacobians)
    population.theta[2], population.curvature[2] = -1, None
    joined = Population.join([table([[5, 5]]), population.rows(np.array([2, 1]))])
    assert joined.members[1].point is population.members[2].point
    assert (
        joined.points(np.arange(3)).tolist() == joined.values.tolist() == [[5, 5], [2, 1], [1, 2]]
    )
    assert joined.has_jacobian(np.arange(3)).tolist() == [False, True, False]
    assert torch.equal(joined.jacobians(np.array([1]))[0], jacobians[1])
    assert (joined.theta.tolist(), joined.curvature) == ([-np.inf, -1, -np.inf], {1: None})


def test_a_copy_grows_and_changes_alone():
    population = table([[0, 1]])
    copy = population.copy()
    copy.solved[0] = True
    copy.store_jacobians(copy.extend(table([[1, 0]])), torch.zeros(1, 2, 2))
    assert (len(population), population.solved.tolist(), population.jacobian) == (1, [False], {})


def test_the_front_is_the_feasible_nondominated_or_else_the_closest():
    values = [[0, 0], [1, 2], [2, 2], [np.nan, 0], [2, 1]]
    assert table(values, np.array([1, 0, 0, 0, 0])).front().values.tolist() == [[1, 2], [2, 1]]
    assert table(values, np.array([3, 2, 1, 0, 4])).front().values.tolist() == [[2, 2]]


def test_only_offers_that_earn_a_place_are_stored():
    population = table([[0, 4], [2, 2], [4, 0]])
    candidates = Candidates(np.arange(3), population)
    candidates.offer(table([[0, 4], [1, 1], [1, 3], [np.inf, -1], [5, -1]]))
    assert candidates.values.tolist() == [[0, 4], [4, 0], [1, 1], [5, -1]]
    assert (candidates.members[0], len(population)) == (0, 5)
