from pathlib import Path

from qrbench.errors import codes
from qrbench.suite.runner.api import run
from suite.coded import warned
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


def test_a_verdict_belongs_to_one_version_of_one_method():
    def unranked(*methods):
        return codes(run("tiny.toml", methods, replicates=1, jobs=1, out="out").unranked.values())

    sound, broken = write_method("a"), write_method("b")
    for name in "ab":  # the same revision and settings, and so the same hash of the code
        Path(f"{name}.py").write_text(
            Path(f"{name}.py").read_text().replace('family = "tests"', "revision = 1")
        )
    Path("b.py").write_text(
        (text := Path("b.py").read_text()).replace("(problem.Q0,", "(problem.Q0.scaled(2),")
    )
    with warned("contract-failed", "b "):
        assert unranked(sound, broken) == ["contract-failed"]
    assert unranked(sound) == ["contract-failed"]
    Path("b.py").write_text(text.replace("revision = 1", "revision = 2"))
    with warned("rows-retired"):
        assert unranked(broken) == []
