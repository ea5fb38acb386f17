"""pandas tables as CSV and LaTeX, with their text made harmless for each."""

from os import PathLike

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


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write every digit, with a quote mark before text that a spreadsheet would execute."""
    safe = table.astype(object).map(defused).rename(columns=defused)
    write_text(path, safe.to_csv(index=False))


def as_latex(text: str) -> str:
    """Plain text, which LaTeX is to print as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)
