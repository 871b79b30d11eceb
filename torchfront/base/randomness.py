"""Borrowing the global random generators without leaving a trace on them."""

import hashlib
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")
Seed = int | str
"""A number, or the name of a role such as "validation"."""


def stream(*key: Seed) -> int:
    """Return the seed of a stream that is apart from those of other keys, and of users' seeds.

    Data made after ``torch.manual_seed(0)`` would otherwise be the very noise that we add to it.
    """
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=4).digest()
    return int.from_bytes(digest) | 2**31  # The CPU's generator reads only 32 bits.


class Noise:
    """The state of torch's generators on the CPU and on one device."""

    def __init__(self, device: torch.device, seed: Seed | None = None, host: bool = False) -> None:
        """Record the current state, or the state that ``seed`` would give.

        ``host`` adds Python's and NumPy's global generators, which take longer to set.
        """
        self._device = device
        self._states: list[Tensor] = []
        self._host: tuple[Any, ...] = ()
        if host and seed is None:
            self._host = random.getstate(), np.random.get_state()
        elif host:
            self._host = _host_states(seed)
        if seed is not None:
            for where in dict.fromkeys([torch.device("cpu"), device]):
                generator = torch.Generator(where).manual_seed(stream("noise", seed))
                self._states.append(generator.get_state())
            return
        self._states.append(torch.get_rng_state())
        if device.type != "cpu":
            self._states.append(torch.get_device_module(device).get_rng_state(device))

    def apply(self) -> None:
        torch.default_generator.set_state(self._states[0])
        if self._device.type != "cpu":
            torch.get_device_module(self._device).set_rng_state(self._states[1], self._device)
        if self._host:
            random.setstate(self._host[0])
            np.random.set_state(self._host[1])

    def differences(self, other: "Noise") -> set[str]:
        """Name the libraries whose generators are in another state in ``other``."""
        same = {"torch": all(map(torch.equal, self._states, other._states))}
        if self._host:
            same["python"] = self._host[0] == other._host[0]
            same["numpy"] = all(map(np.array_equal, self._host[1], other._host[1]))
        return {name for name in same if not same[name]}


@lru_cache(maxsize=8)
def _host_states(seed: Seed) -> tuple[Any, ...]:
    python, numpy = (stream("noise", seed, library) for library in ("python", "numpy"))
    return random.Random(python).getstate(), np.random.RandomState(numpy).get_state()


@contextmanager
def seeded(seed: Seed, generators: Sequence[torch.Generator]) -> Iterator[None]:
    """Seed all that a data pipeline may draw from, and put it back afterwards.

    Private generators that the user seeded alike stay alike, since they may keep loaders in step.
    """
    users = [generator.initial_seed() for generator in generators]
    keys: list[Seed] = ["torch", *map(users.index, users)]
    generators = [torch.default_generator, *generators]
    states = [generator.get_state() for generator in generators]
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        for generator, key in zip(generators, keys, strict=True):
            generator.manual_seed(stream("data", seed, key))
        random.seed(stream("data", seed, "python"))
        np.random.seed(stream("data", seed, "numpy"))
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def isolated(items: Iterator[T], seed: Seed, generators: Sequence[torch.Generator]) -> Iterator[T]:
    """Advance ``items`` on random numbers of its own, whatever is drawn between two items."""
    cpu = torch.device("cpu")

    def record() -> tuple[Noise, list[Tensor]]:
        return Noise(cpu, host=True), [generator.get_state() for generator in generators]

    def apply(noise: Noise, states: list[Tensor]) -> None:
        noise.apply()
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)

    with seeded(seed, generators):
        own = record()
    while True:
        others = record()
        try:
            apply(*own)
            item = next(items)
            own = record()
        except StopIteration:
            return
        finally:
            apply(*others)
        yield item


def generators_of(owner: Any) -> list[torch.Generator]:
    """Find the private generators of a loader and of its nested samplers."""
    if owner is None:
        return []
    generator = getattr(owner, "generator", None)
    found = [generator] if isinstance(generator, torch.Generator) else []
    for name in ("sampler", "batch_sampler"):
        found += generators_of(getattr(owner, name, None))
    return found
