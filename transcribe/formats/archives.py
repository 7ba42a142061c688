"""Guards for packed files: workbooks, `.npz` files and MAT-files.

A small file may claim to hold a vast array, so sizes are checked before anything is unpacked.
"""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from .. import limits
from ..errors import InputError

# The bytes with which a zip archive starts. The second is that of an empty one.
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")


def unzip_members(
    data: bytes, suffixes: tuple[str, ...], max_bytes: int
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each member of a zip archive that has one of the `suffixes`.

    Together they may declare at most `max_bytes`, and no more is unpacked than each one declares.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(suffixes)]
        check_unpacked_size(sum(member.file_size for member in members), max_bytes)
        for member in members:
            # Python unpacks the other methods without a bound. NumPy and Excel write none of them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(member) as file:
                yield member.filename, file.read(member.file_size)


def check_unpacked_size(size: int, max_bytes: int | None = None) -> None:
    """Refuse content of `size` bytes if that is over `max_bytes`, by default a file's limit."""
    max_bytes = max_bytes or limits.MAX_DATA_FILE_BYTES
    if size > max_bytes:
        raise InputError(
            f"unpacked, it is over the limit of {max_bytes / 10**6:g} MB. "
            "Save only the controls, states and times, or a table as CSV"
        )


@contextmanager
def refuse_damaged(file_type: str, remedy: str = "Save it again") -> Iterator[None]:
    """Turn any exception in the `with` block into an InputError, and silence its warnings.

    On damaged files, libraries raise errors of a dozen types. `file_type`, such as ".npz", and
    `remedy` go into the message. An InputError passes through unchanged.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or "it is cut short"
        raise InputError(f"not a readable {file_type} file ({cause:.200}). {remedy}") from None
