"""Plain text, such as ``chi^2 = 3e-04`` or ``D_Euc``, as HTML that needs no script or font."""

import re
import unicodedata

from markupsafe import Markup, escape

_GREEK = "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|rho|sigma|tau|phi|chi|Omega"
_LETTER = "[A-Za-z\u0391-\u03c9]"
_SIGNS = {"+-": "\u00b1", "&gt;=": "\u2265", "&lt;=": "\u2264", "-&gt;": "\u2192"}
_MINUS, _TIMES = "\u2212", "\u00d7"


def typeset(text: object) -> Markup:
    """Greek letters, powers, indices and signs. What stands in backticks is code, and is kept."""
    parts = str(escape(str(text))).split("`")
    if len(parts) % 2 == 0:
        return Markup(_symbols("`".join(parts)))
    return Markup(
        "".join(f"<code>{x}</code>" if n % 2 else _symbols(x) for n, x in enumerate(parts))
    )


def _symbols(text: str) -> str:
    text = re.sub(r"\bchi2\b", "chi^2", text)
    text = re.sub(rf"(?<![A-Za-z_])({_GREEK})(?![A-Za-z])", _greek, text)
    text = re.sub(r"\buK\b", "\u03bcK", text)
    text = re.sub(r"(?<![\w.])(\d+(?:\.\d+)?)e([-+]?)0*(\d+)\b", _power_of_ten, text)
    text = re.sub(r"(?<=\S)\^(?:\(([^()]*)\)|(-?\w+(?:\.\d+)?))", r"<sup>\1\2</sup>", text)
    text = re.sub(rf"(?<!\w)({_LETTER})_([A-Za-z0-9]{{1,4}})\b", r"<i>\1</i><sub>\2</sub>", text)
    for plain, sign in _SIGNS.items():
        text = text.replace(plain, sign)
    return re.sub(r"(?<![^\s(\[>])-(?=\d)", _MINUS, text)


def _greek(match: re.Match[str]) -> str:
    name = match[1].upper().replace("LAMBDA", "LAMDA")
    return unicodedata.lookup(f"GREEK {'CAPITAL' if match[1].istitle() else 'SMALL'} LETTER {name}")


def _power_of_ten(match: re.Match[str]) -> str:
    factor = "" if match[1] == "1" else f"{match[1]}\u202f{_TIMES}\u202f"
    return f"{factor}10<sup>{match[2].strip('+')}{match[3]}</sup>"
