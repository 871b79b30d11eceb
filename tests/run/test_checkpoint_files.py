import copy
import pickle

import pytest
import torch

from tests.cases import assert_same_bits, bowls
from torchfront import FPD


def build():
    return FPD(bowls, x0=[3.0], search=None)


def steps_in(folder):
    return {path.name: torch.load(path)["step"] for path in folder.iterdir()}


def test_another_runs_checkpoint_is_kept_beside_the_new_one(tmp_path):
    build().run(3, checkpoint=(path := tmp_path / "state.pt"))
    with pytest.warns(UserWarning, match=r"kept as .*state\.pt\.old1") as said:
        build().run(2, checkpoint=path, checkpoint_seconds=0)
    with pytest.warns(UserWarning, match=r"kept as .*state\.pt\.old2"):
        build().save(path)
    assert len(said) == 1
    assert steps_in(tmp_path) == {"state.pt": 0, "state.pt.old1": 3, "state.pt.old2": 2}


def test_two_runs_that_resume_from_one_file_do_not_lose_each_others_work(tmp_path):
    build().run(1, checkpoint=(path := tmp_path / "state.pt"))
    for optimizer in (first := build(), second := build()):
        optimizer.load(path)
    first.run(3, checkpoint=path)
    with pytest.warns(UserWarning, match=r"kept as .*state\.pt\.old1"):
        second.run(1, checkpoint=path)
    assert steps_in(tmp_path) == {"state.pt": 2, "state.pt.old1": 4}


def test_a_file_without_work_or_of_the_same_run_is_replaced(tmp_path):
    (path := tmp_path / "state.pt").touch()
    build().save(path)
    build().run(1, checkpoint=path)
    for load in (lambda x: x.load(path), lambda x: x.load_state_dict(torch.load(path))):
        load(optimizer := build())
        optimizer.run(1, checkpoint=path)
    torch.save(optimizer.state_dict(), other := tmp_path / "other.pt")
    optimizer.run(1, checkpoint=other)
    assert steps_in(tmp_path) == {"state.pt": 3, "other.pt": 4}


def test_pickling_says_to_use_the_state_dict_and_a_deep_copy_goes_on_alike():
    optimizer = build()
    optimizer.step()
    with pytest.raises(TypeError, match=r"cannot be pickled; pickle its state_dict\(\)"):
        pickle.dumps(optimizer)
    twin, rebuilt = copy.deepcopy(optimizer), build()
    rebuilt.load_state_dict(pickle.loads(pickle.dumps(optimizer.state_dict())))
    front = optimizer.run(2)
    assert_same_bits(twin.run(2), front)
    assert_same_bits(rebuilt.run(2), front)
