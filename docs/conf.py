"""The settings of Sphinx, for ``make docs``. The site loads nothing from the network."""

import inspect
from pathlib import Path
from typing import Any

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

import refield

project, release = "refield", refield.__version__
copyright = "the refield developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "refield"
html_copy_source = False
html_static_path, html_css_files = ["site"], ["style.css"]
html_math_renderer = "mathml"
default_role = "code"
smartquotes = False  # A prime is a transpose, and two hyphens start a flag.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
suppress_warnings = ["misc.highlighting_failure"]

_HERE = Path(__file__).parent
# The methods that the reference lists under a class, where it has them.
_METHODS = {"fit", "estimate", "settle", "std", "sample", "samples", "covariance", "write", "solve"}
_METHODS |= {"from_files", "from_catalogue", "linear", "logarithmic", "healpix", "box", "sky"}
_METHODS |= {"point", "to_latex", "ensemble", "score", "close"}


def _write_reference(app: Any) -> None:
    """A page for each public name, and one that lists them."""
    folder = _HERE / "reference"
    folder.mkdir(exist_ok=True)
    members = [getattr(refield, name) for name in refield.__all__]
    lines = ["Reference\n=========\n"]
    homes: dict[Any, str] = {}
    pages = {"index.rst"}
    for package in (refield, *filter(inspect.ismodule, members)):
        title = package.__name__
        lines += [f"{title}\n{'-' * len(title)}\n\n.. currentmodule:: {title}\n"]
        lines += [".. autosummary::\n   :nosignatures:\n"]
        names = [name for name in package.__all__ if callable(getattr(package, name))]
        for name in sorted(names, key=str.lower):
            subject = getattr(package, name)
            # What two packages export has one page. A parallel build takes a second for an error.
            if subject in homes:
                lines += [f"   ~{homes[subject]}"]
                continue
            homes[subject] = f"{title}.{name}"
            lines += [f"   {name}"]
            page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {title}\n\n"
            page += f".. auto{'class' if inspect.isclass(subject) else 'function'}:: {name}\n"
            own = sorted(x for x in _METHODS if inspect.isroutine(getattr(subject, x, None)))
            if own:
                page += f"   :members: {', '.join(own)}\n   :inherited-members:\n"
            # The kind is in the name, since some file systems take Mock for mock.
            kind = "class" if inspect.isclass(subject) else "function"
            _update(folder / f"{title}.{name}.{kind}.rst", ":orphan:\n\n" + page)
            pages.add(f"{title}.{name}.{kind}.rst")
        lines += [""]
    _update(folder / "index.rst", "\n".join(lines))
    for old in folder.iterdir():
        if old.name not in pages:
            old.unlink()


def _update(path: Path, text: str) -> None:
    if not path.exists() or path.read_text() != text:
        path.write_text(text)


def _write_notebooks(app: Any) -> None:
    for page in (_HERE / "tutorials").glob("*.md"):
        notebook = jupytext.read(page)
        kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
        notebook.metadata["kernelspec"] = kernel
        jupytext.write(notebook, page.with_suffix(".ipynb"))


def _offer_notebook(app: Any, name: str, source: list[str]) -> None:
    if name.startswith("tutorials/"):
        link = f"{{download}}`This page as a notebook <{Path(name).name}.ipynb>`"
        source[0] = source[0].replace("\n\n", f"\n\n{link}\n\n", 1)


def _inline_math(writer: Any, node: Any) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer: Any, node: Any) -> None:
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
    app.connect("builder-inited", _write_reference, priority=100)
    app.connect("builder-inited", _write_notebooks)
    app.connect("source-read", _offer_notebook)
