"""Sphinx settings. The site loads nothing from another host, so equations become MathML here."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import mdmc_sphere

project = html_title = "mdmc_sphere"
release = mdmc_sphere.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
napoleon_use_ivar = True
napoleon_use_param = False
autodoc_typehints = "none"
python_use_unqualified_type_names = True
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
toc_object_entries_show_parents = "hide"

CONTENTS = {
    "Guides": "maps spectra tensor-ratio surveys models cosmology simulations",
    "Recipes": "planck act flat",
    "Method": "method geometry masks bandpowers noise fitting filters",
    "Reference": "configuration commands inputs files report warnings python api",
    "Project": "validation performance limits upgrading contributing",
}
API = """
```{eval-rst}
.. automodule:: mdmc_sphere
   :exclude-members: plot

.. automodule:: mdmc_sphere.plot

.. autoclass:: mdmc_sphere.cobaya_likelihood.CmbLikelihood
   :no-members:
```
"""


def add_directives(app, name, source):
    """Keep Sphinx's syntax out of the pages, which are also read as plain Markdown."""
    if name == "index":
        for caption, pages in CONTENTS.items():
            lines = "\n".join(pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{lines}\n```\n"
    elif name == "api":
        source[0] += API


def add_subscripts(app, name, template, context, tree):
    if "body" in context:
        context["body"] = re.sub(r"\b([CDab])_(ℓm?)", r"\1<sub>\2</sub>", context["body"])  # noqa: RUF001


def mathml(display):
    def visit(translator, node):
        equation = convert(node.astext(), display=display)
        # Without padding, a tall equation gets a scroll bar.
        translator.body.append(equation.replace("<math", '<math style="padding: 0.3em 0"', 1))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("source-read", add_directives)
    app.connect("html-page-context", add_subscripts)
