"""Run the Python blocks of some pages, and write what each prints under it.

python docs/write_outputs.py docs/conjoint.md
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n.*?^```\n)?", re.M | re.S)


def with_outputs(text):
    namespace = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[2], namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block[1] + (f"\n```text\n{lines}```\n" if lines else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, text)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(with_outputs(page.read_text("utf-8")), "utf-8")
