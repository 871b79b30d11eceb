"""A second device, defined in Python. Its tensors wrap CPU ones, and it has its own generator.

Like CUDA, it refuses to mix with CPU tensors other than scalars and indices. It counts the times
that the host would have to wait for it. Importing this changes torch for the whole process.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext

import torch
from torch.utils import backend_registration

from torchfront.base.trees import map_tensors

aten = torch.ops.aten
transfers = Counter()
_generator = torch.Generator().manual_seed(99)


class _Module(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)


backend_registration._setup_privateuseone_for_python_backend("simulated", _Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("simulated", 0)


class _AnyGenerator(type):
    """Only C++ can give a device its own class of generators, so this one has the CPU's."""

    def __call__(cls, device="cpu"):
        return type(_generator)()

    def __instancecheck__(cls, instance):
        return isinstance(instance, type(_generator))


torch.Generator = _AnyGenerator("Generator", (), {})


class Placed(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        placed = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        placed.inner = inner
        return placed

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _compute(operator, args, kwargs or {})

    def __repr__(self):
        return f"Placed({self.inner})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"a tensor on {DEVICE} must be copied to the CPU first")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()


_READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select"}
_INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}


def _tensors(node):
    """Operators nest only lists and tuples. torch's pytree would take longer than they do."""
    if isinstance(node, list | tuple):
        return [x for child in node for x in _tensors(child)]
    return [node] if isinstance(node, torch.Tensor) else []


def _destination(operator, args, kwargs):
    """Count any transfer, refuse a mix of devices, and say whether the result is on this one."""
    name, first = operator.overloadpacket.__name__, args[0] if args else None
    placed = torch.device(kwargs.get("device") or DEVICE).type == DEVICE.type
    if name in ("copy_", "_to_copy"):
        source, placed = (args[1], type(first) is Placed) if name == "copy_" else (first, placed)
        if placed != isinstance(source, Placed):
            transfers["copies" if placed else "reads"] += 1
        return placed
    indices = [x for x in args[1] if x is not None] if name in _INDEXES else []
    transfers["reads"] += name in _READS or any(x.dtype == torch.bool for x in indices)
    transfers["copies"] += sum(not isinstance(x, Placed) for x in indices)
    for x in _tensors([args, *kwargs.values()]):
        if not isinstance(x, Placed):
            written = x is first and operator._schema.is_mutable
            if written or (x.ndim and not any(x is index for index in indices)):
                raise RuntimeError(f"{operator} got tensors on both {DEVICE} and the CPU")
    return placed


@contextmanager
def _own_generator():
    with torch.random.fork_rng(devices=[], device_type="cpu"):
        torch.set_rng_state(_generator.get_state())
        yield
        _generator.set_state(torch.get_rng_state())


def _compute(operator, args, kwargs):
    placed, given = _destination(operator, args, kwargs), {}

    def unwrap(tensor):
        given[id(tensor.inner)] = tensor
        return tensor.inner

    def wrap(inner):
        if not operator._schema.is_mutable or (tensor := given.get(id(inner))) is None:
            return Placed(inner)
        if (tensor.shape, tensor.stride()) != (inner.shape, inner.stride()):  # Resized by out=.
            with torch._C._DisableTorchDispatch():
                tensor.data = Placed(inner)
        return tensor

    args, kwargs = map_tensors(unwrap, (args, kwargs), leaves=Placed)
    kwargs |= {"device": "cpu"} if kwargs.get("device") else {}
    draws = torch.Tag.nondeterministic_seeded in operator.tags and not kwargs.get("generator")
    with _own_generator() if draws else nullcontext():
        result = operator(*args, **kwargs)
    return map_tensors(wrap, result) if placed else result


def _register(operator, function=None):
    def compute(*args, **kwargs):
        return _compute(operator, args, kwargs)

    _library.impl(operator, function or compute, "PrivateUse1")


# These have no tensor of ours among their arguments, or are called from below Python's dispatch.
_library = torch.library.Library("aten", "IMPL")
for _factory in (aten.empty.memory_format, aten.empty_strided.default, aten.randperm.default):
    _register(_factory)
for _factory in (aten.arange.default, aten.arange.start, aten.arange.start_step):
    _register(_factory)
for _factory in (aten.eye.default, aten.eye.m, aten.linspace.default):
    _register(_factory)
_register(
    aten._copy_from.default,
    lambda source, target, non_blocking=False: _compute(aten.copy_.default, (target, source), {}),
)
