"""Fields of a frozen dataclass that are worked out when they are first read."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Later(NamedTuple):
    """Stands for the result of `compute`, which must pickle."""

    compute: Callable[[], Any]


class Deferred(Generic[Value]):
    """A field that may be given as `Later`. `vars` shows it as it is stored."""

    def __init__(self, default: Value) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self._default
        stored = vars(instance)
        if isinstance(stored[self._name], Later):
            stored[self._name] = stored[self._name].compute()
        value: Value = stored[self._name]
        return value

    def __set__(self, instance: object, value: Value | Later) -> None:
        vars(instance)[self._name] = value
