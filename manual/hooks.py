"""What the site has beyond the files in docs/: pages made from the code, the examples and the report.

The files in docs/ link to their neighbours in the repository, so that they read well there too. Here those
links are turned into links inside the site.
"""

import html
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import qrbench
from qrbench import toolkit
from qrbench.cli import app

ROOT = Path(__file__).parents[1]
REPORT = ROOT / "build/report"  # `make docs` writes it first
_LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)# ]+)([^)]*)\)")
_WARNING = re.compile(r"^\| ((?:`[a-z0-9-]+`,? ?)+) \| (.+) \| (.+) \|$", re.MULTILINE)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LANGUAGES = {".py": "python", ".toml": "toml", ".sh": "sh", ".awk": "awk"}
_ROOT_PAGES = {"CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"reference/commands.md": _commands()}
    for name, text in _warning_pages():
        if pages.setdefault(name, text) != text:
            raise PluginError(f"docs/warnings.md has two rows for {name}.")
    pages["reference/qrbench.md"] = _names("qrbench", qrbench.__all__)
    own = [name for name in toolkit.__all__ if name not in qrbench.__all__]
    pages["reference/toolkit.md"] = _names("qrbench.toolkit", own)
    for folder in sorted((ROOT / "examples").iterdir()):
        shown = sorted(path for path in folder.iterdir() if path.suffix in _LANGUAGES)
        pages[f"examples/{folder.name}.md"] = _example(folder, shown)
        for path in shown:
            files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for path in REPORT.rglob("*.*"):
        if path.suffix != ".md":
            files.append(File.generated(config, f"report/{path.relative_to(REPORT)}", abs_src_path=str(path)))
    for source, name in _ROOT_PAGES.items():
        pages[name] = (ROOT / source).read_text(encoding="utf-8")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    name = page.file.src_uri
    if name == "warnings.md":
        markdown = _WARNING.sub(_with_links_to_codes, markdown)
    if name not in _ROOT_PAGES.values() and page.file.generated_by:
        return markdown

    def moved(link: re.Match[str]) -> str:
        target = _in_site(posixpath.normpath(link[2] if page.file.generated_by else f"docs/{link[2]}"))
        return f"[{link[1]}]({target}{link[3]})" if target else link[1]

    return _LINK.sub(moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which browsers draw without a script."""

    def drawn(formula: re.Match[str]) -> str:
        return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")

    return _FORMULA.sub(drawn, content)


def _in_site(path: str) -> str | None:
    """Where a file of the repository is in the site. The source code is not."""
    match path.split("/"):
        case ["docs", *rest]:
            return "/".join(rest)
        case ["examples", folder, *_]:
            return f"examples/{folder}.md"
        case ["reports", "README.md"]:
            return "report/index.html"
        case ["reports", *rest]:
            return re.sub(r"\.md$", ".html", "/".join(["report", *rest]))
        case [name]:
            return _ROOT_PAGES.get(name)
    return None


def _names(package: str, names: list[str]) -> str:
    entries = (f"::: {package}.{name}" for name in sorted(names, key=str.lower))
    return "\n\n".join([f"# `{package}`", "[The Python API](../api.md) sorts these names by job.", *entries])


def _commands() -> str:
    group: Any = typer.main.get_command(app)
    parts = ["# Commands", "`qrbench COMMAND --help` prints the same."]
    for name, command in group.commands.items():
        context = typer.Context(command, info_name=f"qrbench {name}", terminal_width=100)
        parts += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)


def _example(folder: Path, paths: list[Path]) -> str:
    parts = [f"# The example `{folder.name}`", "Save these files in one folder."]
    for path in paths:
        text = path.read_text(encoding="utf-8")
        parts += [f"## [{path.name}]({folder.name}/{path.name})", f"```{_LANGUAGES[path.suffix]}\n{text}```"]
    return "\n\n".join(parts)


def _warning_pages() -> Iterator[tuple[str, str]]:
    for row in _WARNING.finditer((ROOT / "docs/warnings.md").read_text(encoding="utf-8")):
        own = (re.sub(r"\]\(#", "](warnings.md#", row[i]) for i in (2, 3))
        meaning, advice = (re.sub(r"\]\((?!https?:)", "](../", text) for text in own)
        for code in re.findall(r"`([^`]+)`", row[1]):
            parts = f"# The warning `{code}`", meaning, "## What to do", advice, "[All codes](../warnings.md)"
            yield f"warnings/{code}.md", "\n\n".join(parts)


def _with_links_to_codes(row: re.Match[str]) -> str:
    return row[0].replace(row[1], re.sub(r"`([^`]+)`", r"[`\1`](warnings/\1.md)", row[1]), 1)
