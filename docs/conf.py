"""The manual as a site. From the top of the repository: `sphinx-build -E -W -c docs . site`.

The repository itself is the source folder, so each link in the Markdown means the same here as on
a git host. Formulas become MathML, so the site loads no script from the network.
"""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).parent.parent
# The sidebar. A page of docs/ that is missing here gives a warning.
CONTENTS = {
    "First steps": ["docs/tutorial", "docs/production", "docs/structures"],
    "Gaps and bands": ["docs/accuracy", "docs/self-consistency", "docs/bands", "docs/self-energy"],
    "Optics": ["docs/optics", "docs/excitons"],
    "Materials": ["docs/layers", "docs/magnets", "docs/metals"],
    "Running": [
        "docs/potentials",
        "docs/other-codes",
        "docs/parallel",
        "docs/restart",
        "docs/troubleshooting",
    ],
    "Look-up": [
        "docs/reference",
        "docs/conventions",
        "docs/limits",
        "docs/equations",
        "docs/validation",
        "CHANGELOG",
    ],
    "Developing": ["CONTRIBUTING", "docs/architecture"],
}

project = "gwase"
copyright = "The gwase contributors, under the MIT licence"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [x.name for x in ROOT.iterdir() if x.is_dir() and x.name != "docs"]

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
smartquotes = False  # The manual quotes messages and values, which readers copy.

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_copy_source = False
html_use_index = False

logger = logging.getLogger(__name__)


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the sidebar to the README here, since a git host would show it as code."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""]
            source[0] += "\n".join(lines)


def as_mathml(formula: nodes.Element, display: str) -> str:
    mathml: str = convert(formula.astext(), display=display)
    if "\\" in mathml:
        logger.warning("This formula has an unknown command.", location=formula)
    return mathml


def write_inline_formula(writer: HTML5Translator, formula: nodes.math) -> None:
    writer.body.append(as_mathml(formula, "inline"))
    raise nodes.SkipNode


def write_displayed_formula(writer: HTML5Translator, formula: nodes.math_block) -> None:
    writer.body.append(f"<p>{as_mathml(formula, 'block')}</p>")
    raise nodes.SkipNode


def check_formulas_are_closed(app: Sphinx, page: nodes.document) -> None:
    """A dollar sign outside code is what remains of a formula without its end."""
    for text in page.findall(nodes.Text):
        if "$" in text and not isinstance(text.parent, nodes.literal | nodes.literal_block):
            logger.warning("This formula is not closed.", location=text.parent)


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    """Web servers look for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer(
        "mathml", (write_inline_formula, None), (write_displayed_formula, None)
    )
    app.connect("source-read", add_contents)
    app.connect("doctree-read", check_formulas_are_closed)
    app.connect("build-finished", add_index_page)
