"""A table of the workflow on disk, and its cells as a reader wants them."""

from typing import Any

import pandas as pd

from refield.io.typeset_tables import as_latex, write_csv
from refield.support.files import write_text


def format_cell(value: Any) -> str:
    """A cell as a reader wants it: four significant figures, and blank where missing."""
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"
    return str(value)


def write_table(table: pd.DataFrame, csv_path: str, latex_path: str) -> None:
    """Write a table as CSV, and as a LaTeX ``tabular`` that needs no package."""
    write_csv(table, csv_path)
    numeric = pd.api.types.is_numeric_dtype
    alignment = "".join("r" if numeric(dtype) else "l" for dtype in table.dtypes)
    header, *rows = (
        # The braces keep a leading bracket from being read as an argument of the line break.
        "{}" + " & ".join(as_latex(format_cell(cell)) for cell in row) + r" \\"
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
