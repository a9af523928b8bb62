"""Sphinx's settings. `make docs` builds the site.

The pages are plain GitHub Markdown. Whatever only the site has, such as its navigation and the
pages made from docstrings, is added by `_tools/manual_site.py`.
"""

import sys
from pathlib import Path

import rlm

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "rlm"
release = rlm.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "manual_site",
]

# The sidebar, under its captions. A page that is not listed here fails the build.
navigation = {
    "Getting started": ["install", "choosing", "glossary"],
    "Tutorials": [
        "tutorials/table",
        "tutorials/ratings",
        "tutorials/clicks",
        "tutorials/series",
        "tutorials/intervals",
        "tutorials/tensor",
        "tutorials/curve",
        "tutorials/manifold",
        "tutorials/data",
    ],
    "Guides": [
        "completion",
        "posterior",
        "recommending",
        "series",
        "cp",
        "least-squares",
        "files",
        "scale",
        "racing",
    ],
    "Reference": [
        "api",
        "reference/command-line",
        "reference/completion",
        "reference/posterior",
        "reference/recommending",
        "reference/series",
        "reference/cp",
        "reference/least-squares",
        "reference/scale",
        "reference/racing",
        "reference/reading",
        "reference/limits",
        "reference/formats",
    ],
    "Background": ["method", "benchmarks", "paper", "architecture"],
}

myst_heading_anchors = 6
smartquotes_action = "D"  # dashes alone: with curly quotes, "auto" could not be pasted
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rlm {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"  # prompts and output
