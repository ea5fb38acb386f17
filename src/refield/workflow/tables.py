"""Tables as CSV and LaTeX, with their text made harmless for each."""

from typing import Any

import pandas as pd

from refield.support.files import defused, write_text

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def format_cell(value: Any) -> str:
    """A cell as a reader wants it: four significant figures, and blank where missing."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return str(value)


def write_csv(table: pd.DataFrame, path: str) -> None:
    """Write every digit, with a quote mark before text that a spreadsheet would execute."""
    safe = table.astype(object).map(defused).rename(columns=defused)
    write_text(path, safe.to_csv(index=False))


def write_table(table: pd.DataFrame, csv_path: str, latex_path: str) -> None:
    """Write a table as CSV, and as a LaTeX ``tabular`` that needs no package."""
    write_csv(table, csv_path)
    numeric = pd.api.types.is_numeric_dtype
    alignment = "".join("r" if numeric(dtype) else "l" for dtype in table.dtypes)
    header, *rows = (
        # The braces keep a leading bracket from being read as an argument of the line break.
        "{}" + " & ".join(_latex(format_cell(cell)) for cell in row) + r" \\"
        for row in (table.columns, *table.itertuples(index=False))
    )
    rule = r"\hline"
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        rule,
        header,
        rule,
        *rows,
        rule,
        r"\end{tabular}",
    ]
    write_text(latex_path, "\n".join(lines) + "\n")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
