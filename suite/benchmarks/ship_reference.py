"""Make the reference scores that ship with the package: python -m benchmarks.ship_reference DIR [FILE]"""

import sys
from pathlib import Path

from qrbench.suite.store.reference import SHIPPED, Reference
from qrbench.suite.tracks import TRACKS


def main(folder: str, file: str | Path = SHIPPED) -> None:
    reference = Reference.read(Path(folder))
    reference.write(Path(file))
    tracks = [name for name, track in TRACKS.items() if reference.replicates.keys() >= set(track.scenarios)]
    kind = (
        "a trial run" if reference.manifest.rivals and reference.manifest.rivals.trial else "a published run"
    )
    print(f"{file}: {kind}, {len(reference.cells):,} cells, {Path(file).stat().st_size:,} bytes.")
    print(f"Whole tracks: {', '.join(tracks) or 'none'}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
