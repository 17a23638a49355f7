"""Runs docs/tutorial.md, and remakes its outputs, its figures and its notebook.

The page is the one source. What a block of Python prints goes in a `text` block after it. A block
that draws is followed by an image, whose path says where the figure is saved.
"""

import contextlib
import io
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

PAGE = Path(__file__).resolve().with_name("tutorial.md")
NOTEBOOK = PAGE.with_suffix(".ipynb")
CELL = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]+)\)\n)?",
    re.DOTALL,
)


def run(page: str, folder: Path, namespace: dict) -> str:
    """Return the page with what its code now prints, and save its figures under the folder."""

    def run_cell(cell: re.Match) -> str:
        # Left alone, pandas fits its tables to the terminal.
        width = pd.option_context("display.width", 80, "display.max_columns", 20)
        with width, contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell["code"], PAGE, "exec"), namespace)
        if len(plt.get_fignums()) != bool(cell["image"]):
            raise ValueError(f"Each figure needs an image, and each image one figure:\n{cell[0]}")
        if cell["image"]:
            (folder / cell["path"]).parent.mkdir(exist_ok=True)
            plt.savefig(folder / cell["path"])
            plt.close()
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{cell['code']}```\n{shown}{cell['image'] or ''}"

    return CELL.sub(run_cell, page)


def notebook(page: str) -> dict:
    """Return the page as a notebook that has yet to be run."""
    prose = CELL.split(page)[:: CELL.groups + 1]
    code = [cell["code"] for cell in CELL.finditer(page)]
    markdown = {"cell_type": "markdown"}
    python = {"cell_type": "code", "execution_count": None, "outputs": []}
    cells = [
        kind | {"metadata": {}, "source": text.strip().splitlines(keepends=True)}
        for pair in zip(prose, [*code, ""], strict=True)
        for kind, text in zip((markdown, python), pair, strict=True)
        if text.strip()
    ]
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 4}


if __name__ == "__main__":
    plt.switch_backend("agg")
    page = run(PAGE.read_text("utf-8"), PAGE.parent, {"__name__": "tutorial"})
    PAGE.write_text(page, "utf-8", newline="\n")
    text = json.dumps(notebook(page), indent=1, sort_keys=True, ensure_ascii=False)
    NOTEBOOK.write_text(text + "\n", "utf-8", newline="\n")
