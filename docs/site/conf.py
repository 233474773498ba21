"""Sphinx's settings, for the sources that build.py gathers."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import drdose

project, release, html_title = "drdose", drdose.__version__, f"drdose {drdose.__version__}"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_copybutton",
]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 3
smartquotes = False

autodoc_typehints = "none"
autosummary_generate = numpydoc_show_class_members = False
add_module_names, toc_object_entries_show_parents = False, "hide"

html_theme = "furo"
html_static_path, html_css_files = ["static"], ["drdose.css"]
html_show_copyright = html_show_sourcelink = False
html_math_renderer = "mathml"


def mathml(display):
    def visit(translator, node):
        tag = "div" if display == "block" else "span"
        found = convert(node.astext(), display=display)
        translator.body.append(f'<{tag} class="math">{found}</{tag}>')
        raise nodes.SkipNode

    return visit, None


def parameter_groups(app, what, name, obj, options, lines):
    """A line such as "Tuning:" among the parameters, which numpydoc takes for one, heads a list."""
    text = re.sub(r"(?m)^ +\*\*([\w ]+):\*\*\n +\.\.$", r":\1:", "\n".join(lines))
    lines[:] = text.split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", parameter_groups, priority=600)  # after numpydoc
    # Equations become MathML as the site is built, so that it reads without a network.
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
