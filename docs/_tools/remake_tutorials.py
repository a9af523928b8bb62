"""Runs the tutorials, and renews their pictures and the output that they show.

RLM_DATA=FOLDER python docs/_tools/remake_tutorials.py [NAME ...]

A name is that of a page in docs/tutorials, such as `table`. A block of text that directly follows
a block of Python is taken to be its output.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image
from public_data import files_read_by

TUTORIALS = Path(__file__).resolve().parents[1] / "tutorials"
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_fresh_output(text: str) -> str:
    """Run a page's examples in order, and put what each one prints below it."""
    names = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        block = f"```python\n{example['code']}```\n"
        return f"{block}\n```text\n{output}```\n" if output else block

    return EXAMPLE.sub(run, text)


def remake(page: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        for file in files_read_by("".join(x["code"] for x in EXAMPLE.finditer(text))):
            if "RLM_DATA" not in os.environ:
                sys.exit(f"{page.name} needs {file}; set RLM_DATA to the folder that holds it")
            shutil.copy(os.environ["RLM_DATA"] / file, scratch)
        with contextlib.chdir(scratch):
            page.write_text(with_fresh_output(text), "utf-8")
        for picture in Path(scratch).glob("*.png"):
            # A palette makes the file a third of the size.
            small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
            small.save(TUTORIALS / picture.name, optimize=True)


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [TUTORIALS / f"{x}.md" for x in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md")):
        print(page.name)
        remake(page)
