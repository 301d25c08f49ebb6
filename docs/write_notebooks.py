"""Write the manual's three opening pages as notebooks. `make notebooks` also runs them."""

import re
from pathlib import Path

from nbformat import v4, write

DOCS = Path(__file__).parent
NOTEBOOKS = {"tutorial": "1-purchases", "conjoint": "2-survey", "sales": "3-store-sales"}


def cells(page):
    """A notebook shows its own outputs and pictures."""
    text = re.sub(r"^(```text\n.*?^```|<!--.*?-->|!\[.*?\))\n", "", page, flags=re.M | re.S)
    for place, part in enumerate(re.split(r"^```python\n(.*?)^```\n", text, flags=re.M | re.S)):
        if place % 2:
            yield v4.new_code_cell(part.strip(), id=str(place))
        elif words := re.sub(r"\]\(([\w-]+\.md)", r"](../docs/\1", part).strip():
            yield v4.new_markdown_cell(words, id=str(place))


if __name__ == "__main__":
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    for page, name in NOTEBOOKS.items():
        found = list(cells((DOCS / f"{page}.md").read_text("utf-8")))
        write(
            v4.new_notebook(cells=found, metadata=kernel), DOCS.parent / f"notebooks/{name}.ipynb"
        )
