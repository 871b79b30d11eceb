"""The states of the user's proposers: kept through a failed step, and in checkpoints."""

import copy
import io
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from ..base.storage import pack, unpack
from ..base.trees import map_tensors
from ..base.types import ProposerFunction
from ..base.warn import warn
from ..proposers.user import name_of


class UsersStates:
    def __init__(self, proposers: Sequence[ProposerFunction]) -> None:
        self._stateful: list[Any] = []
        for proposer in proposers:
            saves, loads = (hasattr(proposer, x) for x in ("state_dict", "load_state_dict"))
            if saves != loads:
                raise TypeError(
                    f"the proposer {name_of(proposer)} needs both state_dict and load_state_dict "
                    "to be checkpointed, but has only one"
                )
            self._stateful += [proposer] if saves else []
        self.encode()  # A state that no file can hold shows now, and not when the run is over.

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """If the block raises, put the proposers back as they were."""
        before = [_copied(proposer.state_dict()) for proposer in self._stateful]
        try:
            yield
        except BaseException:
            for proposer, state in zip(self._stateful, before, strict=True):
                proposer.load_state_dict(state)
            raise

    def encode(self) -> list[dict[str, Any]]:
        return [{"name": name_of(x), "state": _storable(x)} for x in self._stateful]

    def load(self, saved: list[dict[str, Any]], label: str) -> None:
        """Give each saved state to the first proposer of its name. The others stay as they are."""
        waiting, unclaimed = list(self._stateful), []
        for entry in saved:
            names = list(map(name_of, waiting))
            if entry["name"] in names:
                state = unpack(copy.deepcopy(entry["state"]))
                waiting.pop(names.index(entry["name"])).load_state_dict(state)
            else:
                unclaimed.append(entry["name"])
        if unclaimed:
            warn(f"{label} has the state of the proposers {unclaimed}, which search= lacks")


def _copied(state: Any) -> Any:
    """A tensor inside an autograd graph allows no deep copy."""
    return copy.deepcopy(map_tensors(lambda x: x if x.is_leaf else x.detach(), state))


def _storable(proposer: Any) -> Any:
    """Return a copy of its state, by way of the safe load that a checkpoint will go through."""
    state, file = proposer.state_dict(), io.BytesIO()
    try:
        torch.save(pack(state), file)
        file.seek(0)
        return torch.load(file, weights_only=True)
    except (pickle.PickleError, TypeError, AttributeError, RuntimeError) as error:
        raise TypeError(
            f"the state_dict of the proposer {name_of(proposer)} must hold only tensors, NumPy "
            "arrays of numbers and plain values, in dicts, lists and tuples, so that a checkpoint "
            "can be loaded without running any code"
        ) from error
