"""Run the manual's examples, and write what each prints under it. `make outputs` calls this.

Name some pages to run only those. A page's examples share a namespace and an empty folder. A
`python` block is run as it is, and a `console` block's lines that start with "$ " in a shell. Any
picture that they save replaces its namesake in docs/figures, if the page shows one.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import matplotlib
import pandas as pd
from matplotlib import pyplot

from smnp_jax.inference import options

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(
    r"(?<!<!-- needs a cluster -->\n)^```(python|console)\n(.*?)^```\n(?:\n```text\n.*?^```\n)?",
    re.M | re.S,
)
PAGES = [
    page
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
WIDTH = 100


def tidy(printed):
    return "".join(f"{line.rstrip()}\n" for line in printed.rstrip().splitlines())


def python(code, namespace):
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pd.option_context("display.width", WIDTH, "display.max_columns", 20),
        warnings.catch_warnings(),
    ):
        say = cache(lambda text: print(textwrap.fill(f"Warning: {text}", WIDTH)))  # each once
        warnings.showwarning = lambda text, *_: say(str(text))
        exec(code, namespace)
    pyplot.close("all")
    lines = tidy(printed.getvalue())
    return f"```python\n{code}```\n" + (f"\n```text\n{lines}```\n" if lines else "")


def console(text, seed):
    settings = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    shown = ""
    for command in re.findall(r"^\$ ((?:.*\\\n)*.*)", text, re.M):
        more = f" --seed {seed}" * bool(seed and re.match("smnp (fit|study)", command))
        printed = subprocess.check_output(command + more, shell=True, env=settings, text=True)
        shown += f"$ {command}\n{tidy(printed)}"
    return f"```console\n{shown}```\n"


def with_outputs(text, namespace, seed=0):
    """Run a page's examples in the working folder. Every sampler's seed is raised by `seed`."""
    make = options.make_settings

    def reseeded(*given):
        return replace(settings := make(*given), seed=settings.seed + seed)

    def run(block):
        return python(block[2], namespace) if block[1] == "python" else console(block[2], seed)

    with mock.patch.object(options, "make_settings", reseeded):
        return BLOCK.sub(run, text)


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(text := with_outputs(page.read_text("utf-8"), {}), "utf-8")
        for picture in Path().glob("*.png"):
            if f"figures/{picture})" in text:
                shutil.copy(picture, DOCS / "figures")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        print(page.name, file=sys.stderr)
        rewrite(page)
