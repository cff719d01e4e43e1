"""The editions of the protocol. Their results are never ranked together."""

from qrbench.errors import InputError

FIRST, SECOND, LATEST = 1, 2, 3


def chosen_edition(asked: int | None, held: int | None, folder: object) -> int:
    """A folder keeps the edition that it holds; a new one gets the latest, unless another is asked for."""
    if asked is not None and (isinstance(asked, bool) or asked not in range(FIRST, LATEST + 1)):
        raise InputError(
            f"--edition must be from {FIRST} to {LATEST}, not {asked!r}.", code="unknown-edition"
        )
    if asked and held and asked != held:
        raise InputError(
            f"{folder} holds edition {held} of the protocol, which is never ranked with edition {asked}. "
            "Choose another --out.",
            code="other-edition",
        )
    return int(asked or held or LATEST)
