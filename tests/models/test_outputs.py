"""Maximising is minimising the negative, in the user's own sign."""

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cases import TwoTargets, bowls, regression
from torchfront import FPD_NMT, Front, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")
SIGNS = torch.tensor([1, -1])


def hill(x):
    left, right = bowls(x).values()
    return {"left": left, "right": -right}


def assert_mirrored(maximised, minimised):
    assert torch.equal(maximised.points, minimised.points)
    assert torch.equal(maximised.values, SIGNS * minimised.values)


@pytest.mark.parametrize("search", ["auto", None])
def test_a_function_gives_the_same_bits_and_choices(search, tmp_path):
    options = {"x0": [3.0, -2.0], "search": search, "max_points": 20}
    optimizer = FPD_NMT(hill, maximize=["right"], reference=(5, -4), log_dir=tmp_path, **options)
    optimizer.run(3).save(tmp_path / "front.pt")
    front, plain = (
        Front.load(tmp_path / "front.pt"),
        FPD_NMT(bowls, reference=(5, 4), **options).run(3),
    )
    assert_mirrored(front, plain)
    assert_mirrored(front[2:].evaluate(hill), plain[2:].evaluate(bowls))
    assert optimizer.reference == {"left": 5, "right": -4}
    assert front.hypervolume((5, -4)) == plain.hypervolume((5, 4)) > 0
    assert (front.knee(), front.select((1, 3))) == (plain.knee(), plain.select((1, 3)))
    assert front.best("right") == plain.best("right") == front.values[:, 1].argmax()
    assert front.best("left", {"right": -2}) == plain.best("left", {"right": 2})
    with pytest.raises(ValueError, match=r"no member has 'right' >= 1 \(the highest is -"):
        front.best("left", {"right": 1})
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("best/right")[-1].value
    assert logged == pytest.approx(front.values[:, 1].max().item())
    assert front.to_pandas()["right"].tolist() == front.values[:, 1].tolist()
    assert front.plot().axes[0].lines[0].get_ydata().tolist() == front.values[:, 1].tolist()


@pytest.mark.parametrize("early_stopping", [False, True])
def test_a_network_gives_the_same_bits(early_stopping):
    def losses(sign):
        return lambda model, x, y: [
            (both := model(x, y))["a"],
            -both["b"] if sign < 0 else both["b"],
        ]

    model, options = TwoTargets(), {"data": regression(), "early_stopping": early_stopping}
    optimizer = FPD_NMT(Objectives(model, losses(-1)), maximize="f2", **options)
    plain = FPD_NMT(Objectives(model, losses(1)), **options)
    assert_mirrored(optimizer.run(1), plain.run(1))
    with pytest.raises(ValueError, match=r"saved with another maximize=, namely \['f2'\]"):
        plain.load_state_dict(optimizer.state_dict())
