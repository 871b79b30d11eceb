"""Borrowing the global random generators without leaving a trace on them."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


class Noise:
    """The state of torch's generators on the CPU and on one device."""

    def __init__(self, device: torch.device, seed: int | None = None) -> None:
        """Record the current state, or the state that ``seed`` would give."""
        self._device = device
        self._states: list[Tensor] = []
        if seed is not None:
            for where in dict.fromkeys([torch.device("cpu"), device]):
                self._states.append(torch.Generator(where).manual_seed(seed).get_state())
            return
        self._states.append(torch.get_rng_state())
        if device.type != "cpu":
            self._states.append(torch.get_device_module(device).get_rng_state(device))

    def apply(self) -> None:
        torch.default_generator.set_state(self._states[0])
        if self._device.type != "cpu":
            torch.get_device_module(self._device).set_rng_state(self._states[1], self._device)


@contextmanager
def seeded(seed: int, generators: Sequence[torch.Generator]) -> Iterator[None]:
    """Seed all that a data pipeline may draw from, and put it back afterwards."""
    generators = [torch.default_generator, *generators]
    states = [generator.get_state() for generator in generators]
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        for generator in generators:
            generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
