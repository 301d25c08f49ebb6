"""Write tutorial.md from the executed pricing notebook, so that its outputs are real ones."""

import base64
import json
from pathlib import Path

DOCS = Path(__file__).parent
NOTEBOOK = DOCS.parent / "notebooks" / "2-pricing.ipynb"


def blocks():
    figures = 0
    yield "<!-- slow -->\n<!-- Made from notebooks/2-pricing.ipynb by `make notebooks`. -->"
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", ()):
            if picture := output.get("data", {}).get("image/png"):
                name = f"figures/tutorial_{(figures := figures + 1)}.png"
                (DOCS / name).write_bytes(base64.b64decode(picture))
                yield f"![{cell['metadata']['alt']}]({name})"
            else:
                text = "".join(output.get("text") or output["data"]["text/plain"])
                lines = [x.rstrip() for x in text.rstrip().splitlines()]
                if "\x1b" not in text:  # a progress bar, which a screen would have erased
                    yield "\n".join(["```text", *lines, "```"])


if __name__ == "__main__":
    (DOCS / "tutorial.md").write_text("\n\n".join(blocks()) + "\n", "utf-8")
