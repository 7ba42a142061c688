"""Convert what a user wrote to numbers and names, or raise an `InputError` that says what is wrong.

`place` says where in the input the value stands, as in "final time, min", and starts the message.
"""

import time
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from .. import clock
from ..errors import InputError, suggest
from ..numerics import Array

Value = TypeVar("Value")


def check_numbers(value: Any, place: str, *, infinite: bool = False) -> Array:
    """Return `value` as a new array of floats. NaN is refused, and so is inf unless `infinite`."""
    try:
        array = np.asarray(value)
        # Integers, floats, or objects such as fractions; not booleans, strings or complex numbers.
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


def check_number(value: Any, place: str, *, infinite: bool = False) -> float:
    """Return `value` as one float. NaN is refused, and so is inf unless `infinite`."""
    array = check_numbers(value, place, infinite=infinite)
    if array.size != 1:
        raise InputError(f"{place}: expected one number, got {value!r:.80}")
    return array.item()


def check_positive(value: Any, place: str) -> float:
    """Return `value` as one float, which must be finite and greater than zero."""
    result = check_number(value, place)
    if result <= 0:
        raise InputError(f"{place}: must be greater than zero, got {result:g}")
    return result


def check_count(value: Any, place: str, limit: int) -> int:
    """Return `value` as an int, which must be a whole number from 1 to `limit`."""
    result = check_positive(value, place)
    if result != int(result):
        raise InputError(f"{place}: must be a whole number, got {result:g}")
    if result > limit:
        raise InputError(f"{place}: {result:,.10g} is over the limit of {limit:,}")
    return int(result)


def check_names(value: Any, place: str) -> tuple[str, ...]:
    """Return `value` as a tuple of one or more names, each a string that is not empty."""
    if isinstance(value, str) or not np.iterable(value):
        raise InputError(f"{place}: expected a list of names, such as ['x', 'v'], got {value!r}")
    result = tuple(value)
    if not result or not all(isinstance(name, str) and name for name in result):
        raise InputError(f"{place}: expected at least one name, each a string, got {value!r:.80}")
    return result


def check_keys(value: Any, known: tuple[str, ...], place: str, kind: str) -> Mapping[str, Any]:
    """Return `value`, which must be a mapping whose keys are all among the `known` names.

    `kind` is what the message calls a key, as in "unknown state 'y'".
    """
    allowed = set(known)
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a mapping from names to values, got {value!r:.80}")
    for name in value:
        if name not in allowed:
            raise InputError(f"{place}: unknown {kind} '{name}'. {suggest(name, known)}")
    return value


def deadline_after(time_limit: Any) -> clock.Deadline | None:
    """Return the deadline `time_limit` seconds from now, or None if the limit is None."""
    if time_limit is None:
        return None
    seconds = check_number(time_limit, "time limit", infinite=True)
    if seconds <= 0:
        raise InputError(f"time limit: must be greater than zero seconds, got {seconds:g}")
    return clock.Deadline(seconds, time.time() + seconds)


def read_only_copy(value: Any) -> Array:
    """Return a read-only copy of `value`, as an array of floats."""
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
