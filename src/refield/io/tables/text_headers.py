"""Finding the headings of a text table among the lines above its rows."""

import re

from refield.io.tables.cells import is_blank, is_row, split_line
from refield.support import quantities

_FAMILIAR = re.compile(r"(ra|dec?|g?lon|g?lat|c?z|ell|[klxy])(j2000)?($|\s*[\[(/_])", re.IGNORECASE)


def find_header(lines: list[str], delimiter: str | None, width: int) -> list[str]:
    """The nearest line above the rows that has one heading for each column."""
    described = _described_columns(lines)
    if len(described) == width:
        return described
    candidates = []
    for line in reversed(lines):
        text = re.sub(r"^\s*(#|%|!|//)+ *", "", line)
        if delimiter == "\t" and text.count("\t") == width and text != line:
            text = text.removeprefix("\t")
        if not split_line(text, None):
            continue  # A rule, or nothing.
        for cells in (split_line(text, delimiter) if delimiter else [], _headings(text)):
            if len(cells) == width and not is_row(cells) and not all(map(is_blank, cells)):
                candidates.append((text == line, cells))
                break
    if not candidates:
        return []
    units = candidates.pop(0)[1] if len(candidates) > 1 and _is_unit_row(candidates[0][1]) else []
    # A title or comment may happen to have as many words. Familiar names tell them apart.
    _, labels = max(candidates, key=lambda line: (any(map(_is_familiar, line[1])), line[0]))
    for n, unit in enumerate(units):
        labels[n] += f" {unit}" if unit.startswith(("[", "(")) else f" [{unit}]"
    return labels


def _is_familiar(label: str) -> bool:
    """CLASS numbers its headings, as in ``1:l``."""
    return bool(_FAMILIAR.match(label.removeprefix("1:")))


def _headings(text: str) -> list[str]:
    """Words split at blanks, each with any unit in brackets that follows it."""
    words = re.findall(r'"[^"]*"|(?:\[[^\]]*\]|\([^)]*\)|\S)+', text)
    if all(word.startswith(("[", "(")) for word in words):
        return words
    headings: list[str] = []
    for word in words:
        if headings and word.startswith(("[", "(")):
            headings[-1] += f" {word}"
        else:
            headings.append(word.strip('",'))
    return headings


def _described_columns(lines: list[str]) -> list[str]:
    """Headings given one to a line, as SExtractor does: ``# 1 ALPHA_J2000 text [deg]``."""
    labels: list[str] = []
    for line in lines:
        match = re.fullmatch(r"#\s*(\d+)\s+([A-Za-z]\w*).*?(\[[^\]]*\])?", line.strip())
        if match and int(match[1]) == len(labels) + 1:
            labels.append(f"{match[2]} {match[3] or ''}")
    return labels


def _is_unit_row(cells: list[str]) -> bool:
    units = [cell.strip("[]()") for cell in cells if not is_blank(cell)]
    known = (
        quantities.radians_in,
        quantities.km_per_second_in,
        quantities.length_powers,
        lambda unit: quantities.kelvins_in(unit[:-1]) if unit.endswith("2") else None,
        lambda unit: unit.lower() in ("mag", "h:m:s", "d:m:s") or None,
    )
    named = sum(unit != "d" and any(size(unit) for size in known) for unit in units)
    return 2 * named >= len(units) > 0 or all(cell.startswith(("[", "(")) for cell in cells)
