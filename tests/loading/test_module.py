import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from tests.cases import TwoTargets, assert_same_bits, loader, regression
from torchfront import FPD_NMT

pytestmark = pytest.mark.usefixtures("short_steps")


class Placeholders:
    """Lightning's base class has every hook, and its loaders raise an error of its own."""

    def val_dataloader(self):
        raise RuntimeError("`val_dataloader` must be implemented")

    def on_after_batch_transfer(self, batch, index):
        return batch

    val_dataloader.__module__ = "lightning.pytorch.core.hooks"
    on_after_batch_transfer.__module__ = "lightning.pytorch.core.hooks"


class Training(Placeholders):
    def prepare_data(self):
        self.rows = TensorDataset(*regression())

    def setup(self, *, stage):
        assert stage == "fit"
        self.train, self.held = random_split(self.rows, [40, 10])

    def train_dataloader(self):
        return DataLoader(self.train, 16, shuffle=True)


class Both(Training):
    def val_dataloader(self):
        return [DataLoader(self.held, 16)]


MODEL = TwoTargets(nn.Linear(3, 1))


@pytest.mark.parametrize("early", [False, True])
def test_a_data_module_is_its_loaders(early):
    module = Both()
    ours = FPD_NMT(MODEL, data=module, early_stopping=early)
    loaders = {"data": module.train_dataloader(), "validation": module.val_dataloader()[0]}
    theirs = FPD_NMT(MODEL, **loaders, early_stopping=early)
    assert_same_bits(ours.run(max_evals=30), theirs.run(max_evals=30))
    assert_same_bits(ours.validation_front, theirs.validation_front)


def test_its_random_split_is_the_same_on_resuming():
    first, second = (FPD_NMT(MODEL, data=Both(), early_stopping=True) for _ in range(2))
    first.run(max_evals=30)
    second.load_state_dict(first.state_dict())
    assert_same_bits(second.front, first.front)


def test_without_a_validation_loader_a_share_is_held_out():
    module = Training()
    ours = FPD_NMT(MODEL, data=module, early_stopping=True)
    assert_same_bits(
        ours.front, FPD_NMT(MODEL, data=module.train_dataloader(), early_stopping=True).front
    )


def test_validation_of_its_own_takes_the_place_of_the_modules():
    front = FPD_NMT(MODEL, data=Both(), validation=regression(seed=1), early_stopping=True).front
    torch.testing.assert_close(front.values, front.evaluate(MODEL, regression(seed=1)).values)


def test_several_validation_loaders_are_read_one_after_another():
    class Several(Training):
        def val_dataloader(self):
            return [DataLoader(self.held, 4), DataLoader(self.train, 16)]

    front = FPD_NMT(MODEL, data=Several(), early_stopping=True).front
    torch.testing.assert_close(front.values, front.evaluate(MODEL, regression()).values)


def test_what_cannot_be_honoured_is_named():
    class Normalising(Both):
        def on_after_batch_transfer(self, batch, index):
            return batch[0] / 255, batch[1]

    with pytest.warns(UserWarning, match="on_after_batch_transfer'] are never called"):
        front = FPD_NMT(MODEL, data=Normalising()).front
    with pytest.raises(TypeError, match="test_dataloader"):
        front.evaluate(MODEL, Both())
    with pytest.raises(ValueError, match="without a val_dataloader"):
        FPD_NMT(MODEL, data=loader(), validation=Training())
