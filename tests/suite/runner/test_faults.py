from pathlib import Path

from qrbench.suite.runner.api import run
from suite.runner.kit import calls, write_method

SLOW_COMPILATION = """from numba.core.compiler_lock import global_compiler_lock
        with global_compiler_lock:
            time.sleep(3.5)"""


def test_a_fault_costs_one_row_and_only_failures_are_tried_again(tmp_path):
    bodies = {
        "compiles": SLOW_COMPILATION,
        "crashes": "Path('mended').exists() or ctypes.string_at(0)",
        "exits": "Path('mended').exists() or sys.exit(3)",
        "hangs": "time.sleep(1000)",
        "killed": "Path('mended').exists() or os.kill(os.getpid(), signal.SIGKILL)",
        "prints": "print('noise', flush=True); os.write(1, b'more')",
        "raises": "open(Path('mended').resolve()).close()",
    }
    methods = [write_method(name, body) for name, body in bodies.items()]
    results = run("tiny.toml", methods, replicates=1, jobs=2, timeout=3, out="out")
    rows = {row["method"]: row for _, row in results.scores.iterrows()}
    assert list(results.scores.status) == ["ok", "failed", "failed", "timeout", "failed", "ok", "failed"]
    assert "Segmentation" in rows["crashes"].reason
    assert "SIGKILL" in rows["killed"].reason
    assert "FileNotFoundError" in rows["raises"].reason
    for name in ("crashes", "hangs", "raises"):
        assert f'"{name}.py", line' in results.details(rows[name])["traceback"]
    everything = [results.scores.to_csv(), Path("out/manifest.json").read_text()]
    everything += [str(results.details(row)) for row in rows.values()]
    assert tmp_path.name not in "".join(everything)

    calls()
    Path("mended").touch()
    scores = run("tiny.toml", methods, replicates=1, jobs=1, timeout=3, out="out").scores
    assert calls() == ["crashes", "exits", "killed", "raises"]
    assert list(scores.status).count("ok") == 6
