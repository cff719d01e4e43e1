"""Reading TOML as editors and shells really save it."""

import tomllib
from pathlib import Path
from typing import Any

from qrbench.errors import InputError
from qrbench.files.encodings import unicode_encoding

MAX_BYTES = 32 * 2**20


def read_text(path: Path) -> str:
    """The text of a file in any Unicode encoding or Windows-1252, with plain line ends."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}).", code="unreadable") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: the file may have at most {MAX_BYTES // 2**20} MB.")
    for encoding in [marked] if (marked := unicode_encoding(raw)) else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        # A final Ctrl-Z is the end-of-file mark of DOS tools.
        return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(
        f"{path}: this is not a text file in a known encoding. Save it as UTF-8.", code="unsupported"
    )


def parse(text: str, origin: str) -> dict[str, Any]:
    """The tables of a TOML text; `origin` names it in messages."""
    try:
        return tomllib.loads(text.lstrip("\ufeff"))
    except tomllib.TOMLDecodeError as error:
        hint = ' Use straight quotes (").' if any(quote in text for quote in "“”‘") else ""
        hint += " Replace the no-break spaces by plain ones." if "\xa0" in text else ""
        raise InputError(f"{origin}: not valid TOML: {error}.{hint}", code="damaged") from None
    except RecursionError:
        raise InputError(f"{origin}: not valid TOML: the brackets are nested too deeply.") from None
