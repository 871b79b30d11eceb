"""The ranks of a distributed run. Each holds the whole state and does a share of the work."""

import atexit
import os
import pickle
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from .attempts import describe
from .signals import signals_held
from .trees import map_tensors

T = TypeVar("T")

_TIMEOUT_VARIABLE = "TORCHFRONT_TIMEOUT"
_FIRST_BYTES = 2**16


class Ranks:
    """Collective operations, each of which is a plain call where there is one rank."""

    def __init__(self, distributed: bool = False) -> None:
        self.rank, self.size = 0, 1
        self._group: Any = None
        joined = dist.is_available() and dist.is_initialized()
        if not distributed or not (joined or "WORLD_SIZE" in os.environ):
            return
        self._timeout = timeout = timedelta(seconds=float(os.environ.get(_TIMEOUT_VARIABLE, 600)))
        if not joined:
            store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
            store = dist.PrefixStore(_attempt(store, rank, size, timeout), store)
            dist.init_process_group(
                "gloo", store=store, rank=rank, world_size=size, timeout=timeout
            )
            atexit.register(_leave)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that every rank runs. If it raises on one rank, it raises on all."""
        try:
            self._connect()
            yield
            self.meet()
        except BaseException as error:
            # The others may be waiting in any collective. They wake when the group's sockets close.
            if self._group is not None and dist.is_initialized():
                with suppress(RuntimeError):  # The store has ended with the rank that kept it.
                    failure = f"rank {self.rank} failed with {describe(error)}"
                    _store().compare_set(self._failure_key, "", failure)
            self.close()
            raise

    def close(self) -> None:
        """Free the group's sockets and threads. Their next use makes another group."""
        group, self._group = self._group, None
        if group is None:
            return
        # Freeing waits for gloo's threads, which may need the GIL to let go of a tensor. Only the
        # backend's destructor releases the GIL, so the backend must be the last reference.
        backend = group._get_backend(torch.device("cpu"))
        if dist.is_initialized():
            with suppress(ValueError):  # It went with a default group that the user destroyed.
                dist.destroy_process_group(group)
        del group
        del backend

    def meet(self) -> None:
        """Wait for the other ranks, and raise if one of them has failed."""
        self.any(False)

    def share(self, work: Callable[[slice], T], count: int, device: torch.device) -> list[T]:
        """Split ``count`` rows among the ranks, and return every part's result in row order."""
        if self.size == 1:
            return [work(slice(0, count))]
        edges = [-(-count * rank // self.size) for rank in range(self.size + 1)]
        mine = slice(edges[self.rank], edges[self.rank + 1])
        parts = self.gather(lambda: work(mine) if mine.stop > mine.start else None, device)
        return [part for part in parts if part is not None]

    def gather(self, work: Callable[[], T], device: torch.device) -> list[T]:
        """Return every rank's result. If one rank's work raises, all ranks raise."""
        if self.size == 1:
            return [work()]
        try:
            result = map_tensors(lambda tensor: tensor.to("cpu", copy=True), work())
        except Exception as error:
            self._exchange((None, describe(error)))
            raise
        results = self._exchange((result, None))
        for rank, (_, failure) in enumerate(results):
            if failure:
                raise RuntimeError(f"rank {rank} failed with {failure}")
        return [map_tensors(lambda tensor: tensor.to(device), result) for result, _ in results]

    def lead(self, work: Callable[[], T], device: torch.device) -> T:
        """Run ``work`` on rank 0 alone and hand its result to all."""
        result: Any = self.gather(lambda: work() if self.rank == 0 else None, device)[0]
        return result

    def any(self, flag: bool) -> bool:
        """Agree on a decision that ranks could take differently, such as a deadline."""
        if self.size == 1:
            return flag
        votes = torch.tensor(int(flag), device="cpu")
        self._collective(dist.all_reduce, votes)
        return bool(votes)

    def _exchange(self, message: Any) -> list[Any]:
        """Do ``all_gather_object``, in one round trip instead of two if every message is small."""
        payload = pickle.dumps(message)
        packet = len(payload).to_bytes(8) + payload
        packets = self._gather_bytes(packet, _FIRST_BYTES)
        longest = 8 + max(int.from_bytes(packet[:8]) for packet in packets)
        if longest > _FIRST_BYTES:
            packets = self._gather_bytes(packet, longest)
        return [pickle.loads(packet[8:]) for packet in packets]

    def _gather_bytes(self, packet: bytes, size: int) -> list[memoryview]:
        mine = torch.frombuffer(bytearray(packet[:size].ljust(size)), dtype=torch.uint8)
        parts = [torch.empty_like(mine) for _ in range(self.size)]
        self._collective(dist.all_gather, parts, mine)
        return [part.numpy().data for part in parts]

    def _connect(self) -> None:
        if self.size > 1 and self._group is None:
            # A group of our own has our timeout, and does not mix with the user's collectives.
            self._group = dist.new_group(backend="gloo", timeout=self._timeout)

    def _collective(self, operation: Callable[..., Any], *arguments: Any) -> None:
        self._connect()
        # A traceback through torch's frames would keep the group, and so its sockets, alive.
        with signals_held():
            try:
                operation(*arguments, group=self._group)
            except RuntimeError as error:
                traceback.clear_frames(error.__traceback__)
                raise RuntimeError(self._failure()) from error

    def _failure(self) -> str:
        with suppress(RuntimeError):
            if _store().check([self._failure_key]):
                return str(_store().get(self._failure_key).decode())
        return (
            f"rank {self.rank} lost contact with another rank, which died or did not answer "
            f"within {_TIMEOUT_VARIABLE} seconds"
        )

    @property
    def _failure_key(self) -> str:
        return f"torchfront/failure/{self._group.group_name}"


def _store() -> Any:
    """torch 2.7 has no public way to the store."""
    return dist.distributed_c10d._get_default_store()


def _attempt(store: Any, rank: int, size: int, timeout: timedelta) -> str:
    """Agree on a name that no earlier attempt has used.

    After a restart, torchrun's store still holds the dead ranks' addresses, and any name that they
    agreed on. So each rank asks under a new key of its own, and rank 0 answers what it finds.
    """
    token = f"torchfront/{uuid.uuid4().hex}"
    if rank > 0:
        store.set(f"torchfront/question/{rank}", token)
        store.wait([token], timeout)
        name = store.get(token).decode()
        store.add(f"{name}/answered", 1)
        return str(name)
    deadline = time.monotonic() + timeout.total_seconds()
    while store.add(f"{token}/answered", 0) < size - 1:
        if time.monotonic() > deadline:
            raise RuntimeError(f"not all ranks arrived within {_TIMEOUT_VARIABLE} seconds")
        for question in (f"torchfront/question/{other}" for other in range(1, size)):
            if store.check([question]):
                store.set(store.get(question).decode(), token)
        time.sleep(0.01)
    return token


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
