import pytest
import torch

from benchmarks import multimnist


def test_a_pair_has_its_first_digit_at_the_top_left():
    labels = torch.arange(6)
    images, left, right = multimnist.overlaid(labels.view(6, 1, 1, 1).expand(6, 1, 28, 28), labels)
    pixels = images * multimnist._SPREAD + multimnist._MEAN
    torch.testing.assert_close(pixels[:, 0, 1, 1], left.float())
    torch.testing.assert_close(pixels[:, 0, 24, 24], right.float())


def test_the_score_is_the_area_under_the_members_accuracies():
    def always(left, right):
        model = multimnist.TwoHeads()
        model.left[-1].bias.data[left] = model.right[-1].bias.data[right] = 99
        return model.state_dict()

    labels = torch.tensor([0, 0, 0, 1])
    test = torch.zeros(4, 1, 28, 28), labels, labels
    assert multimnist.score([always(0, 1), always(1, 0)], test) == pytest.approx(5 / 16)
