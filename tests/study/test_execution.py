from math import isnan, nan

import numpy as np
import pytest

import torchfront
from torchfront import problems
from torchfront.study.execution import execute, pooled
from torchfront.study.settings import Run, StudySettings


@pytest.mark.parametrize(
    ("method", "optimizer", "options"),
    [("FPD", torchfront.FPD, {}), ("FPD_NMT_2", torchfront.FPD_NMT, {"memory": 2})],
)
def test_a_run_at_wave_size_one_is_the_published_method(method, optimizer, options):
    outcome = execute(StudySettings((), (), evals=250, wave_size=1), Run("CEC09_2", 5, method))
    problem = problems.CEC09_2(5)
    published = optimizer.as_published(
        problem, x0=problem.x0, bounds=problem.bounds, solver="native", reference=[9, 9], **options
    )
    np.testing.assert_array_equal(outcome.values, published.run(max_evals=250).values)
    assert outcome.stop_reason == published.stop_reason
    assert outcome.evaluations_per_point >= 1 and 0 < outcome.mean_step_size <= 1


def test_pooled_weights_steps_by_their_counts():
    assert pooled([(1.0, 3), (nan, 0), (5.0, 1)]) == 2
    assert isnan(pooled([(nan, 0)])) and isnan(pooled([]))
