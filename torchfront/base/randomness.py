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
_CPU = torch.device("cpu")


def stream(*key: Seed) -> int:
    """Return the seed of a stream that is apart from those of other keys, and of users' seeds.

    Data made after ``torch.manual_seed(0)`` would otherwise be the very noise that we add to it.
    """
    digest = hashlib.blake2b("/".join(map(str, key)).encode(), digest_size=4).digest()
    return int.from_bytes(digest) | 2**31  # The CPU's generator reads only 32 bits.


class Noise:
    """The state of torch's generators: on the CPU, on a device, and on any accelerator in use."""

    def __init__(
        self,
        device: torch.device,
        seed: Seed | None = None,
        host: bool = False,
        accelerators: bool = True,
    ) -> None:
        """Record the current state, or the state that ``seed`` would give.

        ``host`` adds Python's and NumPy's global generators, which take longer to set.
        """
        others = [device, *(_accelerators() if accelerators else ())]
        self._devices = [where for where in dict.fromkeys(others) if where.type != "cpu"]
        self._host: tuple[Any, ...] = ()
        if host and seed is None:
            self._host = random.getstate(), np.random.get_state()
        elif host:
            self._host = _host_states(seed)
        if seed is None:
            states = [torch.get_device_module(x).get_rng_state(x) for x in self._devices]
            self._states = [torch.get_rng_state(), *states]
        else:
            generators = map(torch.Generator, [_CPU, *self._devices])
            self._states = [x.manual_seed(stream("noise", seed)).get_state() for x in generators]

    def apply(self) -> None:
        torch.default_generator.set_state(self._states[0])
        for device, state in zip(self._devices, self._states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)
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


def _accelerators() -> list[torch.device]:
    """Return none while they are not in use, since asking for a generator would start them."""
    if (kind := torch.accelerator.current_accelerator()) is None:
        return []
    module = torch.get_device_module(kind)
    in_use = getattr(module, "is_initialized", module.is_available)()
    return [torch.device(kind.type, i) for i in range(module.device_count() if in_use else 0)]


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
    states, before = [generator.get_state() for generator in generators], Noise(_CPU, host=True)
    try:
        Noise(_CPU, f"data/{seed}").apply()  # For the accelerators.
        for generator, key in zip([torch.default_generator, *generators], keys, strict=True):
            generator.manual_seed(stream("data", seed, key))
        random.seed(stream("data", seed, "python"))
        np.random.seed(stream("data", seed, "numpy"))
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        before.apply()


def isolated(items: Iterator[T], seed: Seed, generators: Sequence[torch.Generator]) -> Iterator[T]:
    """Advance ``items`` on random numbers of its own, whatever is drawn between two items."""

    def record() -> tuple[Noise, list[Tensor]]:
        return Noise(_CPU, host=True), [generator.get_state() for generator in generators]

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
