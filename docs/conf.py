"""Sphinx's settings. `make docs` builds the site into build/site."""

import inspect

project = "smnp-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "smnp-jax"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_use_legacy_class_based = True
default_role = "literal"
napoleon_use_ivar = True


def plain_bars(app, what, name, member, options, lines):
    """Docstrings are plain text, in which |x| is an absolute value and not a substitution."""
    if not inspect.ismodule(member):
        lines[:] = [line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", plain_bars)
