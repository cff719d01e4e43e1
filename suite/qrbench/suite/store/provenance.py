"""What a result came from, without host names, user names or absolute paths."""

import platform
import subprocess
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from qrbench.suite.store.files import digest


@cache
def this_machine() -> tuple[str, dict[str, str]]:
    """An id and a description. Like machines share an id, so a uniform cluster's timings can be ranked."""
    description = {"cpu": _cpu(), "architecture": platform.machine(), "system": platform.system()}
    return digest(description, 6), description


def describe_run(command: str) -> dict[str, Any]:
    machine, description = this_machine()
    return {
        "command": command,
        "started": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("qrbench", "numpy", "scipy", "numba")},
        },
        "commit": commit(),
        "cpu": description["cpu"],
        "machine": machine,
    }


def _cpu() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    found = next(names, None)
    if found is None and platform.system() == "Darwin":
        found = _output("sysctl", "-n", "machdep.cpu.brand_string")
    return found or platform.processor() or platform.machine()


def commit() -> str | None:
    """qrbench's commit if it runs from its checkout, not that of a project whose environment holds it."""
    root = Path(str(files("qrbench"))).parent.parent
    if not (root / ".git").exists() or not (root / "suite" / "qrbench").is_dir():
        return None
    head = _output("git", "-C", str(root), "rev-parse", "HEAD")
    code = ("suite/qrbench", "methods", "scenarios")
    changed = _output("git", "--no-optional-locks", "-C", str(root), "status", "--porcelain", *code)
    return f"{head}-dirty" if head and changed else head


def _output(*command: str) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=10, check=True).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None
