"""Run the notebooks and store their outputs: python notebooks/refresh.py [NOTEBOOK]..."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook, run from top to bottom in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=600, startup_timeout=300, record_timing=False)
        client.execute(cwd=folder, env=environment)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":  # a finished progress bar leaves an empty output
            cell.outputs = [o for o in cell.outputs if o.get("data", {}).get("text/html") != ""]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        nbformat.write(executed(path), path)
        print(f"Refreshed {path.name}")
