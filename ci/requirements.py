"""Prints what pyproject.toml requires, one a line, so that pip can fetch it during the compile.

python ci/requirements.py build        # the build tools
python ci/requirements.py [EXTRA ...]  # the dependencies, with those of these extras
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
PROJECT = SETTINGS["project"]


def of_extras(names: list[str]) -> Iterator[str]:
    for name in names:
        for requirement in PROJECT["optional-dependencies"][name.strip()]:
            if own_extras := re.fullmatch(rf"{PROJECT['name']}\[(.*)\]", requirement):
                yield from of_extras(own_extras[1].split(","))
            else:
                yield requirement


if sys.argv[1:] == ["build"]:
    print(*SETTINGS["build-system"]["requires"], "ninja", sep="\n")
else:
    print(*PROJECT["dependencies"], *of_extras(sys.argv[1:]), sep="\n")
