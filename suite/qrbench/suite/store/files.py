"""Writing files so that a crash or a full disk leaves the previous version."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from qrbench.errors import InputError

_Outcome = TypeVar("_Outcome")
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0, 1.0)  # seconds


def _patiently(verb: str, path: Path, action: Callable[[], _Outcome]) -> _Outcome:
    """Windows refuses to replace or remove a file that is open, and to open one that is being replaced."""
    pauses = list(_PAUSES)
    while True:
        try:
            return action()
        except PermissionError as error:
            if not pauses:
                raise InputError(
                    f"Cannot {verb} {path}: {error.strerror or error}. If another program has it open, close "
                    "that; then repeat the command. Nothing that was stored is lost.",
                    code="file-in-use",
                ) from None
            time.sleep(pauses.pop(0))


def read_bytes(path: Path) -> bytes:
    return _patiently("read", path, path.read_bytes)


def remove(path: Path) -> None:
    _patiently("remove", path, lambda: path.unlink(missing_ok=True))


@contextmanager
def replacing(path: Path, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` once it is complete. The caller holds the folder's lock."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with (
            partial.open("w", encoding="utf-8", errors="backslashreplace", newline="")
            if text
            else partial.open("wb")
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _patiently("replace", path, lambda: partial.replace(path))
    finally:
        with suppress(OSError):  # the first error is the one to show
            partial.unlink(missing_ok=True)


def digest(value: object, length: int = 16) -> str:
    """A hash of a JSON-able value that is the same on every machine."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]
