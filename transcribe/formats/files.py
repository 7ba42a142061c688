"""Read files with a limit on their size, and write them whole or not at all."""

import codecs
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError

# What stands in the text for a byte of an unknown code page. Harmless in a comment or a title;
# a reader that meets it anywhere else refuses the file with NOT_UTF8.
UNDECODED = "\ufffd"
NOT_UTF8 = "the file is not UTF-8, and its code page cannot be told. Save it as UTF-8"
# UTF-32 comes before UTF-16, whose little-endian mark is the start of its own.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp932", "gbk")
# Bytes that tell text from binary data, and UTF-16 from UTF-8: several lines of any text.
_SNIFFED = 4096
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")

_unfinished: set[Path] = set()
_files_read: ContextVar[list[Path] | None] = ContextVar("files_read", default=None)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes. Every input is read through here."""
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > limit
            data = b"" if large else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {_reason(error)}") from None
    if large or len(data) > limit:
        raise InputError(f"{path}: the file is over the limit of {limit / 10**6:g} MB")
    if (files := _files_read.get()) is not None:
        files.append(Path(os.path.realpath(path)))
    return data


@contextmanager
def recording_reads() -> Iterator[list[Path]]:
    """A list that receives the absolute path of each file that the block reads."""
    files: list[Path] = []
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


def read_text(path: Path, limit: int) -> str:
    """The file's text, as `decoded` gives it."""
    data = read_bytes(path, limit)
    with naming(path):
        return decoded(data)


def decoded(data: bytes, expected: Iterable[str] = ()) -> str:
    """Text with no byte-order mark, and with \\n for each line end.

    A legacy code page is never guessed. It is used if it spells the `expected` words; otherwise
    each byte outside ASCII becomes UNDECODED.
    """
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"it starts as {encoding.upper()} text but is cut short or damaged. "
                "Save it again as UTF-8"
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(_code_page(data, expected), "replace")
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SNIFFED):
        raise InputError("it holds binary data, not text. Save it as plain text in UTF-8")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even, odd = data[0:_SNIFFED:2], data[1:_SNIFFED:2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 2 * odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _code_page(data: bytes, expected: Iterable[str]) -> str:
    words = [word.casefold() for word in expected if not word.isascii()]

    def spelt(page: str) -> int:
        start = data[:_SNIFFED].decode(page, "replace").casefold()
        return sum(word in start for word in words)

    return max(("ascii", *_CODE_PAGES), key=spelt) if words else "ascii"


@contextmanager
def naming(place: Path | str) -> Iterator[None]:
    """Start the message of any InputError with `place`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def written_whole(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends without an exception."""
    with _temporary_beside(path) as (temporary, target):
        with temporary.open("xb") as file:
            yield file
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def discard_unfinished() -> None:
    """Delete what `written_whole` has under way. May be called from any thread."""
    for temporary in _unfinished.copy():
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: Path, suffixes: Sequence[str]) -> None:
    """Fail now if `path` cannot be written, or has none of `suffixes`, such as ".json"."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    with _temporary_beside(path) as (temporary, _):
        temporary.touch(exist_ok=False)


def is_same_file(a: Path, b: Path) -> bool:
    """Whether two paths lead to one file: by any spelling, a symbolic link or a hard link."""
    try:
        return a.samefile(b)
    except (OSError, ValueError):  # One of them does not exist yet.
        return os.path.realpath(a) == os.path.realpath(b)


def check_not_an_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output `path` that would replace one of the `inputs`."""
    for source in inputs:
        if is_same_file(path, source):
            raise InputError(
                f"{path}: that would overwrite an input, {source}; choose another name"
            )


@contextmanager
def _temporary_beside(path: Path) -> Iterator[tuple[Path, Path]]:
    """An unused name, gone again afterwards, and the file that `path` names after any links."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{os.urandom(8).hex()}.part"
    _unfinished.add(temporary)
    try:
        _check_target(path, target)
        yield temporary, target
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_reason(error)}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
        _unfinished.discard(temporary)


def _check_target(path: Path, target: Path) -> None:
    if not target.parent.is_dir():
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot be written: it is a folder or a device, not a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written: the file is read-only")


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
