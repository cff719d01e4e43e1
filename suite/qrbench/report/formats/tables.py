"""A table as CSV and as LaTeX."""

import pandas as pd

from qrbench.report.document import Table
from qrbench.text import inert, printable

LONGEST_UNWRAPPED = 45  # characters
LATEX = str.maketrans(
    {
        **{c: f"\\{c}" for c in "&%$#_{}"},
        **{c: f"{{{c}}}" for c in "[]*"},  # after \\ these would be read as its options
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "×": r"$\times$",
        "·": r"$\cdot$",
        "†": r"\dag{}",
    }
)


def as_csv(table: Table) -> str:
    frame = table.data
    if frame is None:
        frame = pd.DataFrame([[cell.whole for cell in row] for row in table.rows], columns=table.headers)
    frame = frame.map(inert).rename(columns=inert)
    return frame.to_csv(index=False, float_format="%.5g", lineterminator="\n")


def as_latex(table: Table, footer: str = "") -> str:
    """A tabular for the booktabs package."""
    head, *body = (
        " & ".join(printable(text).translate(LATEX) for text in line) + r" \\"
        for line in [table.headers, *([cell.whole for cell in row] for row in table.rows)]
    )
    columns = "".join(_alignment(table, column) for column in range(len(table.headers)))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    if footer:
        lines.append(rf"\multicolumn{{{len(table.headers)}}}{{l}}{{{printable(footer).translate(LATEX)}}}")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _alignment(table: Table, column: int) -> str:
    if any(len(row[column].whole) > LONGEST_UNWRAPPED for row in table.rows):
        return "p{6cm}"
    return "r" if table.is_numeric(column) else "l"
