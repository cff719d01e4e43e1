"""The manual against the product. Run as a script, this renews the tutorial's pictures."""

import io
import os
import re
import runpy
import shlex
import shutil
import tempfile
import tomllib
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

import qrbench
from qrbench import toolkit
from qrbench.cli import app

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
NUMBER = r"\d+(?:\.\d+)?(?:e[-+]\d+)?"


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, kinds):
    return re.findall(rf"^```({kinds})\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


def execute(command):
    """As a shell would, but in this process: that spares the imports, and works on Windows."""
    match shlex.split(command):
        case ["qrbench", *arguments]:
            assert not app(arguments, standalone_mode=False)
        case ["python", script]:
            runpy.run_path(script)
        case ["mkdir", "-p", folder]:
            Path(folder).mkdir(parents=True)
        case ["cd", folder]:
            os.chdir(folder)
        case ["cp", pattern, folder]:
            for file in Path(pattern).parent.glob(Path(pattern).name):
                shutil.copy(file, folder)
        case ["cat", file]:
            print(read(Path(file)))
        case _:
            raise AssertionError(f"unknown command: {command}")


def says(printed, shown):
    """The same words, and numbers within 1% or a last digit. `…` stands for anything."""
    shown = " ".join(shown.split())
    pieces = re.split(f"( ?… ?|{NUMBER})", shown)
    pattern = "".join(
        ".*" if "…" in piece else f"({NUMBER})" if i % 2 else re.escape(piece)
        for i, piece in enumerate(pieces)
    )
    found = re.fullmatch(pattern, " ".join(printed.split()))
    return found is not None and all(
        float(got) == pytest.approx(float(want), rel=0.01, abs=1.01 / 10 ** len(want.partition(".")[2]))
        if "." in want
        else got == want
        for got, want in zip(found.groups(), re.findall(NUMBER, shown))
    )


def follow_tutorial(folder):
    """Run its commands, check what it says that they print, and return each picture's source."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    with chdir(folder):
        for kind, text in blocks(DOCS / "tutorial.md", "sh|text"):
            if kind == "sh":
                with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
                    for command in text.replace("\\\n", "").splitlines():
                        execute(command)
                continue
            printed = output.getvalue().splitlines()
            for shown in filter(lambda line: line.strip("… "), text.splitlines()):
                assert any(says(line, shown) for line in printed), f"{shown}\nis not in\n{output.getvalue()}"
        tutorial = read(DOCS / "tutorial.md")
        for file in re.findall(r"`((?:compare|track|diagnosis)/\S+)`", tutorial):
            assert Path(file).exists(), file
        return {
            DOCS / kept: Path(made).resolve() for kept, made in re.findall(r'\((\S+) "(\S+)"\)', tutorial)
        }


def test_the_tutorial_prints_and_draws_what_it_shows(tmp_path):
    pictures = follow_tutorial(tmp_path)
    assert set(pictures) == set((DOCS / "pictures").iterdir())
    assert all(made.exists() for made in pictures.values())


def test_a_wrong_printout_is_noticed():
    printed = "1=  em-fast  ours  1.089  0.10  0.024"
    assert says(printed, "1= em-fast ours 1.088 0.11 …")
    for wrong in ("2= em-fast …", "1= em-fast ours 1.2 …", "1= auto …", "1= em-fast ours 1.089"):
        assert not says(printed, wrong)


def test_the_api_page_has_every_public_name():
    code = " ".join(re.findall(r"`[^`]+`", read(DOCS / "api.md")))
    names = {*qrbench.__all__, *toolkit.__all__, *toolkit.linalg.__all__}
    assert sorted(name for name in names if not re.search(rf"`@?{name}[`(]", code)) == []


def test_the_manual_explains_the_codes_of_warnings_about_own_data():
    source = "".join(
        read(file)
        for folder in ("suite/qrbench/estimation", "suite/qrbench/own_data", "methods/qrbench_methods/ours")
        for file in (ROOT / folder).rglob("*.py")
    )
    used, manual = set(re.findall(r'Coded\(\s*"([a-z-]+)"', source)), "".join(map(read, DOCS.glob("*.md")))
    assert len(used) > 30 and sorted(code for code in used if f"`{code}`" not in manual) == []


@pytest.mark.parametrize("page", ["own-data", "extending"])
def test_the_manuals_programs_run(page, tmp_path):
    program = tmp_path / "program.py"
    text = "\n".join(text for _, text in blocks(DOCS / f"{page}.md", "python"))
    program.write_text(re.sub("^@kernel.*\n", "", text, flags=re.MULTILINE), encoding="utf-8")  # for speed
    with redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(program))
    assert re.match(rf"\[\[{NUMBER}\]\]", output.getvalue())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")]), ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading_and_toml_parses(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)# ]*)#?([^) ]*)", read(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for _, text in blocks(page, "toml"):
        tomllib.loads(text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kept, made in follow_tutorial(Path(folder)).items():
            shutil.copy(made, kept)
