"""A Sphinx extension that adds what plain Markdown cannot hold.

That is the navigation, a page for each public name, the commands' own help, and a link from each
mention of a public name to its page.
"""

import inspect
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import rlm
import rlm.sklearn

API_FOLDER = "reference/api"
MODULES = (rlm, rlm.datasets, rlm.evaluate, rlm.manifolds, rlm.plot, rlm.sklearn)
COMMANDS = ("complete", "predict", "cp", "bench")


def public_names() -> Iterator[tuple[str, str, object]]:
    """The module's name, the name within it and the object, for each function and class."""
    for module in MODULES:
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(thing := getattr(module, name)):
                yield module.__name__, name, thing


def public_methods(cls: type) -> list[str]:
    """The methods that rlm defines. Those of the manifolds are shown once, on their base class."""
    if rlm.manifolds.Manifold in cls.__mro__[1:]:
        return []
    return sorted(
        {
            name
            for base in cls.__mro__
            if base.__module__.startswith("rlm.")
            for name, member in vars(base).items()
            if not name.startswith("_") and isinstance(member, FunctionType | classmethod)
        }
    )


def api_page_name(module: str, name: str, thing: object) -> str:
    """In one folder, `posterior` and `Posterior` would be the same file on Windows and macOS."""
    kind = "classes" if inspect.isclass(thing) else "functions"
    return f"{API_FOLDER}/{kind}/{module}.{name}"


def api_page(module: str, name: str, thing: object) -> str:
    title = f"{module}.{name}"
    page = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(thing):
        return page + f".. autofunction:: {name}\n"
    # Users never construct a class that lists no parameters, so its signature would only distract.
    is_constructed = "Parameters\n" in thing.__doc__
    page += f".. autoclass:: {name}{'' if is_constructed else '()'}\n"
    return page + "".join(f"\n   .. automethod:: {method}\n" for method in public_methods(thing))


def write_api_pages(app: Sphinx) -> None:
    shutil.rmtree(Path(app.srcdir, API_FOLDER), ignore_errors=True)
    for public in public_names():
        file = Path(app.srcdir, f"{api_page_name(*public)}.rst")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(api_page(*public), "utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:"]
    if caption:
        options.append(f":caption: {caption}")
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def command_help(command: str) -> str:
    text = subprocess.check_output(
        [sys.executable, "-m", "rlm", command, "--help"],
        env=os.environ | {"COLUMNS": "84", "NO_COLOR": "1"},
        text=True,
    )
    return f"\n### `rlm {command} --help`\n\n```text\n{text}```\n"


def extend_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        for caption, pages in app.config.navigation.items():
            source[0] += toctree(pages, caption)
    elif page == "api":
        source[0] += toctree([api_page_name(*public) for public in public_names()])
    elif page == "reference/command-line":
        source[0] += "".join(map(command_help, COMMANDS))


def unlink_folders(app: Sphinx, page: str, source: list[str]) -> None:
    """GitHub can show a folder of the checkout, but the site cannot. Only the link's text stays."""
    here = Path(app.srcdir, page).parent

    def replace(link: re.Match[str]) -> str:
        return link["text"] if (here / link["target"]).is_dir() else link[0]

    source[0] = re.sub(r"\[(?P<text>[^\]]+)\]\((?P<target>\.\./[^)\s]+)\)", replace, source[0])


def link_public_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Make a link of each code span such as `rlm.complete` or `rlm.complete(table)`.

    In a docstring, a type such as LowRankModel is set in italics, and becomes a link too.
    """
    objects = app.env.get_domain("py").objects
    spans = [(span, span.astext().partition("(")[0]) for span in tree.findall(nodes.literal)]
    if page.startswith(API_FOLDER):
        module = page.rpartition("/")[2].rpartition(".")[0]
        spans += [(span, f"{module}.{span.astext()}") for span in tree.findall(nodes.emphasis)]
    for span, name in spans:
        if name in objects and not isinstance(span.parent, nodes.reference | nodes.title):
            target = objects[name]
            link = make_refnode(app.builder, page, target.docname, target.node_id, span.deepcopy())
            span.replace_self(link)


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", extend_page)
    app.connect("source-read", unlink_folders)
    app.connect("doctree-resolved", link_public_names)
