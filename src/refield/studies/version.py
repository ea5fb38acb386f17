"""The version of the code that stored results came from."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_FOLDERS = (
    *("spaces", "solvers", "spectra", "operators", "mocks", "estimators", "validation"),
    *("studies/scenarios", "studies/methods"),
)
_FILES = ("catalogue", "estimates", "measure", "observations", "points")


def code_digest() -> str:
    """It changes with any source file that could change a point's numbers."""
    paths = [path for folder in _FOLDERS for path in sorted((_PACKAGE / folder).rglob("*.py"))]
    paths += [_PACKAGE / "studies" / f"{name}.py" for name in _FILES]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]
