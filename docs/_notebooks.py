"""Read a page as a notebook, so that its plain Python blocks run when the manual is built."""

import re

from nbformat import NotebookNode, v4

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read(text: str) -> NotebookNode:
    parts = re.split(r"^```python\n(.*?)^```$", text, flags=re.DOTALL | re.MULTILINE)
    cells = [
        (v4.new_code_cell if i % 2 else v4.new_markdown_cell)(part.strip())
        for i, part in enumerate(parts)
        if part.strip()
    ]
    return v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL})
