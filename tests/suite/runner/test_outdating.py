"""What makes a stored cell out of date, and what does not."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qrbench
import qrbench_methods
import qrbench_scenarios
from qrbench import revision
from qrbench.errors import codes
from qrbench.suite.runner.plan import make_plan
from qrbench.suite.scenario.code import code_fingerprint
from qrbench.toolkit import registry
from suite.runner.kit import HELPER, SCENARIO, write_method

PRINT_KEYS = """
from qrbench.suite.runner.plan import make_plan
print(*make_plan({scenarios}, [{method}], None, 1, 0, {{}}).work)
"""
PROCESS = """
import qrbench

class Own(qrbench.ErrorProcess):
    name = "own"

    def simulate(self, setup):
        return qrbench.Truth(setup.run(1.0 * setup.model_noise()), setup.observation_noise())
"""
SCRIPT = """
import qrbench
FACTOR = 0.5

def factor():
    return FACTOR

class Mine(qrbench.Method):
    scale: object = None

    def estimate(self, problem, rng):
        return qrbench.Estimate(problem.Q0.scaled(factor()))
"""


def keys(method, scenario="tiny.toml"):
    return set(make_plan([scenario], [method], None, 1, 0, {}).work)


def keys_in_a_new_process(scenarios=("tiny.toml",), method="'desroziers'", before="", file="keys.py"):
    Path(file).write_text(before + PRINT_KEYS.format(scenarios=list(scenarios), method=method))
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, file], text=True, env=environment).split()


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


def test_comments_and_new_files_in_qrbench_outdate_nothing():
    for package in (qrbench, qrbench_methods, qrbench_scenarios):
        source = Path(package.__file__).parent
        copy = shutil.copytree(source, Path(source.name), ignore=shutil.ignore_patterns("__pycache__"))
        for path in copy.rglob("*.py"):
            path.write_bytes(path.read_bytes() + b"# A comment.\n")
        (copy / "moved.py").write_text("x = 1\n")
    in_the_copy = "import os, qrbench; assert os.path.samefile(qrbench.__path__[0], 'qrbench')"
    assert set(keys_in_a_new_process(before=in_the_copy)) == keys("desroziers")


def test_a_plugins_error_process_counts_only_where_it_is_used():
    Path("own-1.dist-info").mkdir()
    Path("own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1\n")
    Path("own-1.dist-info/entry_points.txt").write_text("[qrbench.error_processes]\nown = own_process\n")
    Path("uses.toml").write_text(SCENARIO + '[truth.errors]\nprocess = "own"\n')
    found = []
    for text in (PROCESS, PROCESS + "# A comment.\n", PROCESS.replace("1.0", "2.0")):
        Path("own_process.py").write_text(text)
        found.append(keys_in_a_new_process(["tiny.toml", "uses.toml"]))
    unrelated, using = zip(*found)
    assert set(unrelated) == keys("desroziers")
    assert using[0] == using[1] != using[2]


def test_a_users_method_follows_its_code_but_not_its_comments_docstrings_or_file_name():
    Path("numbers_of_a.py").write_text(HELPER)
    method = write_method("a", imports="from numbers_of_a import FACTOR")
    original = keys(method)
    edit("a.py", "(Method):\n", '(Method):  # A comment.\n    """A docstring."""\n\n')
    edit("numbers_of_a.py", "0.5", '(0.50)\n"""What it is."""')
    Path("a.py").rename("b.py")
    assert keys("b.py:Mine") == original
    edit("numbers_of_a.py", "0.50", "0.51")
    assert keys("b.py:Mine") != original


def test_a_scripts_method_follows_its_code_and_values_but_not_its_comments_docstrings_or_file_name():
    def found(script, file="keys.py"):
        return keys_in_a_new_process(method="Mine(lambda: 1)", before=script, file=file)

    reworded = "# A comment.\n" + SCRIPT.replace("():\n", '():\n    "Words."\n').replace(
        "d):\n", 'd):\n    "More."\n'
    )
    assert found(reworded, "other.py") == found(SCRIPT) != found(SCRIPT.replace("0.5", "0.6"))


def test_the_fingerprint_tells_apart_what_python_does():
    texts = [
        "x = 0",
        "x = 0.0",
        "x = False",
        "x = ''",
        "x = None",
        "x = b''",
        "x = '0'",
        "x = []",
        "x = ()",
        "y = 0",
    ]
    texts += [
        "x[0:]",
        "x[:0]",
        "{**a, b: c}",
        "{b: a, **c}",
        "if x:\n a\nb",
        "if x:\n a\n b",
        "from . import a",
    ]
    assert len(set(map(code_fingerprint, texts))) == len(texts)


def test_a_scenarios_python_file_counts_by_its_code():
    Path("step.py").write_text("def step(x):\n    return 0.9 * x\n")
    edit("tiny.toml", "F = [[0.9]]", 'kind = "python"\nstep = "step.py:step"')
    original = keys("oracle")
    edit("step.py", ":\n", ':\n    """A docstring."""  # A comment.\n')
    assert keys("oracle") == original
    edit("step.py", "0.9", "0.8")
    assert keys("oracle") != original


def test_a_declared_revision_stands_for_the_code_but_a_setting_of_that_name_does_not():
    for line, follows_code in (("revision = 3", False), ("revision: int = 3", True)):
        method = write_method("a")
        edit("a.py", 'family = "tests"', line)
        original = keys(method)
        edit("a.py", "0.5", "0.6")
        assert (keys(method) != original) == follows_code
        edit("a.py", "= 3", "= 4")
        assert keys(method) != original


def test_a_subclass_follows_its_own_code_and_the_revision_of_its_base(monkeypatch):
    base = registry.methods()["desroziers"]
    monkeypatch.setattr(base, "revision", 50)
    method = write_method("a", imports=f"from {base.__module__} import {base.__name__} as Method")
    assert registry.load_method(method).revision is None
    found = [keys(method), keys("desroziers")]
    edit("a.py", "0.5", "0.6")
    found.append(keys(method))
    monkeypatch.setattr(base, "revision", 51)
    found += [keys(method), keys("desroziers")]
    assert len(set().union(*found)) == 5


def test_a_short_run_says_how_many_rows_it_retires_and_why(monkeypatch):
    a, b = write_method("a"), write_method("b")
    before = qrbench.run("tiny.toml", [a, b], replicates=20, jobs=1, out="out").scores
    monkeypatch.setattr(revision, "REVISION", revision.REVISION + 1)
    with pytest.warns(UserWarning) as said:
        results = qrbench.run("tiny.toml", a, replicates=2, jobs=1, out="out")
    texts = [each.message.args[0] for each in said]
    assert codes(texts) == ["rows-retired", "old-revision"] and all("20" in text for text in texts)
    assert len(results.scores) == 22
    assert list(results.retired.rmse) == list(before.rmse[before.method == "a"])
