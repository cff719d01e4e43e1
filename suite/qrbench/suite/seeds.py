"""The seeds of tuning and of a published run, which never meet."""

import hashlib

from qrbench.errors import InputError

TUNING = 2000
_PUBLISHED = 10**9  # such seeds lie from here to twice this


def seed_of(commit: str | None) -> int:
    """The seed of a published run. No one can know it before the code is frozen in this commit."""
    if not commit or commit.endswith("-dirty"):
        cause = "has changes that are not committed" if commit else "does not run from a git checkout"
        raise InputError(f"--seed commit: this qrbench {cause}.", code="not-frozen")
    return _PUBLISHED + int.from_bytes(hashlib.sha256(commit.encode()).digest()) % _PUBLISHED


def is_drawn_after(seed: int, commit: str | None) -> bool:
    return bool(commit) and not str(commit).endswith("-dirty") and seed == seed_of(commit)
