import numpy as np
import pytest
import torch

from torchfront.evaluation.probe import Reading, probe


def path(values, gradient=(3.0, 4.0)):
    return lambda: Reading(np.array([values], dtype=float), torch.tensor([[gradient]]))


def test_rounding_is_a_yes():
    assert probe(path([1, 0, np.nan]), [path([1 + 1e-6, 0, np.nan], (3.001, 4.0))])


@pytest.mark.parametrize(
    ("shortcut", "differing"),
    [
        (path([1, 2.01]), [False, True]),
        (path([np.nan, 2]), [True, False]),
        (path([1, 2], (3.1, 4.0)), [False, False]),
        (path([1, 2], (np.nan, 4.0)), [False, False]),
    ],
)
def test_another_value_or_gradient_on_any_shortcut_is_a_no(shortcut, differing):
    verdict = probe(path([1, 2]), [path([1, 2]), shortcut])
    assert not verdict
    assert verdict.differing.tolist() == differing


@pytest.mark.parametrize(
    ("plain", "shortcut"),
    [(path([1]), lambda: 1 / 0), (lambda: 1 / 0, path([1])), (path([np.nan]), path([np.nan]))],
)
def test_what_cannot_be_compared_is_unknown_and_no_yes(plain, shortcut):
    verdict = probe(plain, [shortcut])
    assert not verdict
    assert not verdict.known


def test_noise_excuses_only_the_outputs_that_it_moves():
    verdict = probe(path([1, 2]), [path([1.1, 2.1])], redraws=[path([0.9, 2])])
    assert verdict.differing.tolist() == [False, True]
