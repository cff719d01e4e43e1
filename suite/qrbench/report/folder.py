"""The report's folder: a new report replaces an old one, and never anything else."""

from collections.abc import Collection
from pathlib import Path

from qrbench.errors import InputError

MANIFEST = ".qrbench-report"  # the files that a report put here, one a line


def prepare(folder: Path, files: Collection[str]) -> None:
    """Make room for `files`, and remove what an earlier report left that is not among them."""
    manifest = folder / MANIFEST
    earlier = set(manifest.read_text("utf-8", "replace").splitlines()) if manifest.exists() else set()
    for name in sorted(set(files) - earlier):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} is not part of an earlier report and would be overwritten. "
                "Choose another folder with --out.",
                code="foreign-file",
            )
    for parent in {(folder / name).parent for name in files}:
        parent.mkdir(parents=True, exist_ok=True)
    for name in earlier.difference(files):
        stale = folder / name
        if stale.is_file() and stale.resolve().is_relative_to(folder.resolve()):
            stale.unlink()
    manifest.write_text("".join(f"{name}\n" for name in sorted(files)), "utf-8", newline="\n")
