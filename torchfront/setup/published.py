"""``as_published``: an optimizer's constructor with the paper's defaults."""

import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from ..base.settings import AS_PUBLISHED

P = ParamSpec("P")
T = TypeVar("T")


class Published:
    """Build the paper's algorithm: no search, no cap, and one member at a time.

    The arguments are the class's own, with the defaults ``search=None``, ``max_points=None`` and
    ``wave_size=1``.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._defaults = inspect.signature(owner).parameters

    def __get__(self, instance: object, owner: Callable[P, T]) -> Callable[P, T]:
        def as_published(*args: Any, **options: Any) -> T:
            given = (AS_PUBLISHED | options).items()
            # What is at its default is left out, so that a subclass is free to set it.
            return owner(*args, **{name: x for name, x in given if not self._is_default(name, x)})

        signature = inspect.signature(owner)
        parameters = [
            parameter.replace(default=AS_PUBLISHED.get(name, parameter.default))
            for name, parameter in signature.parameters.items()
        ]
        vars(as_published)["__signature__"] = inspect.Signature(parameters)
        as_published.__doc__ = Published.__doc__
        return as_published

    def _is_default(self, name: str, value: object) -> bool:
        default = (
            self._defaults[name].default if name in self._defaults else inspect.Parameter.empty
        )
        return type(value) is type(default) and value == default
