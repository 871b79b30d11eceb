import numpy as np
import pytest

from torchfront.run.outliers import without_outliers

T = np.linspace(0, 1, 20)
LINE = np.column_stack([1 + T, 2 - T])


def test_far_members_of_any_front_are_left_out_and_counted():
    sets = {
        "training front": np.array([[0.8, 97], [0.9, 75], [1.5, 0.9], [21, 0.8]]),
        "validation front": np.vstack([[0.95, 92], LINE]),
    }
    near, far = without_outliers(sets, False)
    assert far == 4
    assert near["training front"].tolist() == [[1.5, 0.9]]
    assert np.array_equal(near["validation front"], LINE)


@pytest.mark.parametrize(
    "sets",
    [
        {"front": np.column_stack([1 + T**6, 1 + (1 - T) ** 6])},
        {"front": LINE, "validation front": LINE[:4] + 50},
        {"front": np.vstack([LINE, [0.001, 1e6]])},
        {"front": LINE, "reference set": LINE + 50},
        {"front": np.array([[0, 1], [0.01, 0.1], [0.1, 0.01], [1, 0]])},
        {"front": np.ones((9, 2))},
        {"front": 1 + 50 * np.eye(9) + T[:9, None]},
    ],
    ids=["sharp knee", "overfitted", "log axis", "no front", "few", "one value", "all far"],
)
def test_nothing_else_is_left_out(sets):
    near, far = without_outliers(sets, False)
    assert far == 0
    assert all(np.array_equal(near[label], values) for label, values in sets.items())
