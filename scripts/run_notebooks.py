"""Run the notebooks and store their outputs, so that they can be read without running.

python scripts/run_notebooks.py [NOTEBOOK ...]
"""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def run(path: Path) -> None:
    """Run one notebook in an empty folder. Messages on stderr are dropped, as they name this machine's paths."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("language_info", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for notebook in sys.argv[1:] or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
        run(Path(notebook))
