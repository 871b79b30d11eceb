import numpy as np
import pytest
import torch

from torchfront.base.box import Box
from torchfront.method.candidates import Candidates
from torchfront.proposers.interpolation import Interpolation
from torchfront.proposers.proposer import Allotment, Context
from torchfront.sets.member import members_at
from torchfront.sets.normalization import Normalization
from torchfront.sets.population import Population


def on_line(places):
    """Members whose points are their values, on the front f1 + f2 = 1."""
    values = np.c_[places, 1 - np.array(places)]
    return Population.of(members_at(torch.tensor(values)), values, np.empty((len(values), 0)))


def proposed(front, work, **options):
    def score(members, front, refit):
        return on_line([point[0].item() for point, _ in members])

    normalization = Normalization.start(np.zeros(2), np.ones(2), np.ones(2), None)
    candidates, box = (
        Candidates(np.arange(len(front)), front),
        Box.parse((0, 1), torch.zeros(2).double()),
    )
    context = Context(candidates, normalization, np.random.default_rng(0), Allotment(work, 1.0))
    found = list(Interpolation(score, 2.0, box, **options)(context))
    return found[0].values[:, 0] if found else np.empty(0)


def test_most_points_fall_into_the_largest_gap_and_all_into_the_box():
    places = proposed(on_line([0, 0.05, 0.1, 0.9, 0.95, 1]), work=80)
    assert len(places) == 40
    assert ((places > 0.1) & (places < 0.9)).mean() > 0.75
    assert places.min() >= 0 and places.max() <= 1


def test_with_noise_they_lie_between_trained_members_alone():
    places = proposed(on_line([0, 0.4, 0.5, 1]), work=30, trained=lambda: on_line([0.4, 0.5]))
    assert len(places) == 15
    assert 0.4 < places.min() < places.max() < 0.5


@pytest.mark.parametrize(("places", "work"), [([0.5], 100), ([0, 1], 0.5)])
def test_it_needs_two_members_and_the_work_for_one_point(places, work):
    assert len(proposed(on_line(places), work)) == 0
