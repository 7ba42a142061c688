"""Read files with a limit on their size, and write them whole or not at all."""

import os
from pathlib import Path

from ..errors import InputError


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = (
                b"" if (large := os.fstat(file.fileno()).st_size > limit) else file.read(limit + 1)
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if large or len(data) > limit:
        raise InputError(f"{path}: the file is over the limit of {limit // 10**6} MB")
    return data


def read_text(path: Path, limit: int) -> str:
    return read_bytes(path, limit).decode("utf-8-sig")
