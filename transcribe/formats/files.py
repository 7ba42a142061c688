"""Read files with a limit on their size, decode their text, and write them whole or not at all."""

import codecs
import os
import re
import shutil
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO
from weakref import WeakSet

from ..errors import InputError

# What stands in the text for a byte of an unknown code page. Harmless in a comment or a title;
# a reader that meets it anywhere else refuses the file with NOT_UTF8.
UNDECODED = "\ufffd"
NOT_UTF8 = "the file is not UTF-8, and its code page cannot be told. Save it as UTF-8"
# UTF-32 comes before UTF-16, whose little-endian mark is the start of its own.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The legacy encodings that are tried on a file that is not Unicode, in order of preference.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp932", "gbk")
# Enough to tell text from binary data, and UTF-16 from UTF-8: several lines of any text.
_SNIFFED_BYTES = 4096
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")

# The temporary files of the writes that are under way.
_unfinished: set[Path] = set()
_open_files: WeakSet[BinaryIO] = WeakSet()
# The list that the innermost `record_reads` fills, or None outside one.
_files_read: ContextVar[list[Path] | None] = ContextVar("files_read", default=None)


@contextmanager
def prefix_errors(place: Path | str) -> Iterator[None]:
    """Start the message of any InputError from the `with` block with `place` and a colon."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return the content of a file, or raise InputError if it is unreadable or over `max_bytes`.

    Every input must be read through here, so that `record_reads` sees it.
    """
    try:
        with path.open("rb") as file:
            # A pipe does not state its size, so the read is bounded too.
            is_too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if is_too_large else file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {_describe_os_error(error)}") from None
    if is_too_large or len(data) > max_bytes:
        raise InputError(f"{path}: the file is over the limit of {max_bytes / 10**6:g} MB")
    if (files := _files_read.get()) is not None:
        files.append(Path(os.path.realpath(path)))
    return data


@contextmanager
def record_reads() -> Iterator[list[Path]]:
    """Yield a list that receives the absolute path of each file that the `with` block reads."""
    files: list[Path] = []
    token = _files_read.set(files)
    try:
        yield files
    finally:
        _files_read.reset(token)


def read_text(path: Path, max_bytes: int) -> str:
    """Return the text of a file of at most `max_bytes`, decoded by `decode_text`."""
    data = read_bytes(path, max_bytes)
    with prefix_errors(path):
        return decode_text(data)


def decode_text(data: bytes, expected_words: Iterable[str] = ()) -> str:
    """Return `data` as text with no byte-order mark, and with \\n for each line end.

    UTF-8, UTF-16 and UTF-32 are recognised, and binary data is refused. A legacy code page is never
    guessed. It is used if it spells some of the `expected_words`, such as a problem's names;
    otherwise each byte outside ASCII becomes UNDECODED.
    """
    encoding = _detect_unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(
                f"it starts as {encoding.upper()} text but is cut short or damaged. "
                "Save it again as UTF-8"
            ) from None
        code_page = _choose_code_page(data, expected_words)
        text = data.removeprefix(codecs.BOM_UTF8).decode(code_page, "replace")
    if "\0" in text or _CONTROL_CHARACTER.search(text, 0, _SNIFFED_BYTES):
        raise InputError("it holds binary data, not text. Save it as plain text in UTF-8")
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _detect_unicode_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark or the zero bytes show, or else "utf-8"."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    even, odd = data[0:_SNIFFED_BYTES:2], data[1:_SNIFFED_BYTES:2]
    if 2 * odd.count(0) > len(odd) > 2 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 2 * odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _choose_code_page(data: bytes, expected_words: Iterable[str]) -> str:
    """Return the code page in which the start of `data` spells the most of `expected_words`.

    Only words with letters outside ASCII count. If no code page spells one, the result is "ascii".
    """
    words = [word.casefold() for word in expected_words if not word.isascii()]

    def count_words_spelt(code_page: str) -> int:
        """Count the words that appear when the start of `data` is decoded with `code_page`."""
        start = data[:_SNIFFED_BYTES].decode(code_page, "replace").casefold()
        return sum(word in start for word in words)

    return max(("ascii", *_CODE_PAGES), key=count_words_spelt) if words else "ascii"


@contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` if the `with` block ends without an exception.

    An existing file keeps its permissions. If `path` is a symbolic link, its target is replaced.
    """
    with _reserve_temporary(path) as (temporary, target):
        # The permissions come first, so that a private file is never open to others.
        mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else 0o666
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _open_files.add(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)  # The umask may have taken some away.
        temporary.replace(target)


def discard_unfinished() -> None:
    """Delete the temporary files of all writes under way. May be called from any thread."""
    for file in _open_files.copy() if os.name == "nt" else ():
        with suppress(OSError, ValueError):
            os.close(file.fileno())  # Windows deletes no file that is open.
    for temporary in _unfinished.copy():
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: Path, suffixes: Sequence[str]) -> None:
    """Raise InputError if `path` cannot be written, or has none of `suffixes`, such as ".json".

    It leaves `path` as it is, so it can be called before a long solve.
    """
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in one of {', '.join(suffixes)}")
    with _reserve_temporary(path) as (temporary, _):
        temporary.touch(exist_ok=False)


def check_not_an_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output `path` that would replace one of the `inputs`."""
    for source in inputs:
        if is_same_file(path, source):
            raise InputError(
                f"{path}: that would overwrite an input, {source}; choose another name"
            )


def is_same_file(a: Path, b: Path) -> bool:
    """Whether two paths lead to one file: by any spelling, a symbolic link or a hard link."""
    try:
        return a.samefile(b)
    except (OSError, ValueError):  # One of them does not exist yet.
        return os.path.realpath(a) == os.path.realpath(b)


@contextmanager
def _reserve_temporary(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield (temporary, target): an unused name, and the file that `path` names after any links.

    Both are in one folder, so that renaming one to the other is atomic. Whatever has the temporary
    name is deleted afterwards. An OSError in the `with` block becomes an InputError.
    """
    target = Path(os.path.realpath(path))
    temporary = target.parent / f".{os.urandom(8).hex()}.part"
    _unfinished.add(temporary)
    try:
        _check_target(path, target)
        yield temporary, target
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_describe_os_error(error)}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
        _unfinished.discard(temporary)


def _check_target(path: Path, target: Path) -> None:
    """Refuse a `target` that has no folder, is not a regular file, or is read-only.

    `path` is the name that the user gave for it.
    """
    if not target.parent.is_dir():
        raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: cannot be written: it is a folder or a device, not a file")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written: the file is read-only")


def _describe_os_error(error: Exception) -> str:
    """Return the system's reason for an error, without its number and file name if possible."""
    return getattr(error, "strerror", None) or str(error)
