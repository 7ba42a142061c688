"""Turn what a user wrote into numbers and names, or say what is wrong with it."""

import time
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from .. import clock
from ..errors import InputError, suggest
from ..numerics import Array

Value = TypeVar("Value")


def numbers(value: Any, place: str, *, infinite: bool = False) -> Array:
    """`value` as a new array of floats, none NaN, and all finite unless `infinite`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufO" or value is None:
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{place}: expected numbers, got {value!r:.80}") from None
    if np.isnan(array).any():
        raise InputError(f"{place}: NaN is not allowed; give a number")
    if not infinite and np.isinf(array).any():
        raise InputError(f"{place}: must be finite, got {value!r:.80}")
    return array


def number(value: Any, place: str, *, infinite: bool = False) -> float:
    array = numbers(value, place, infinite=infinite)
    if array.size != 1:
        raise InputError(f"{place}: expected one number, got {value!r:.80}")
    return array.item()


def positive(value: Any, place: str) -> float:
    result = number(value, place)
    if result <= 0:
        raise InputError(f"{place}: must be greater than zero, got {result:g}")
    return result


def count(value: Any, place: str, most: int) -> int:
    result = positive(value, place)
    if result != int(result):
        raise InputError(f"{place}: must be a whole number, got {result:g}")
    if result > most:
        raise InputError(f"{place}: {result:,.10g} is over the limit of {most:,}")
    return int(result)


def names(value: Any, place: str) -> tuple[str, ...]:
    if isinstance(value, str) or not np.iterable(value):
        raise InputError(f"{place}: expected a list of names, such as ['x', 'v'], got {value!r}")
    result = tuple(value)
    if not result or not all(isinstance(name, str) and name for name in result):
        raise InputError(f"{place}: expected at least one name, each a string, got {value!r:.80}")
    return result


def keyed(value: Any, known: tuple[str, ...], place: str, what: str) -> Mapping[str, Any]:
    """`value`, once it is seen to be a mapping whose keys are all `known`."""
    allowed = set(known)
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a mapping from names to values, got {value!r:.80}")
    for name in value:
        if name not in allowed:
            raise InputError(f"{place}: unknown {what} '{name}'. {suggest(name, known)}")
    return value


def frozen(value: Any) -> Array:
    """A read-only copy, as floats."""
    array = np.array(value, dtype=float)
    array.flags.writeable = False
    return array


class FrozenMapping(Mapping[str, Value]):
    """A mapping that cannot be changed. Unlike `MappingProxyType`, it pickles."""

    def __init__(self, items: Mapping[str, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Value:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def deadline(time_limit: Any) -> clock.Deadline | None:
    """The deadline that a user's `time_limit`, in seconds from now, sets."""
    if time_limit is None:
        return None
    seconds = number(time_limit, "time limit", infinite=True)
    if seconds <= 0:
        raise InputError(f"time limit: must be greater than zero seconds, got {seconds:g}")
    return clock.Deadline(seconds, time.time() + seconds)
