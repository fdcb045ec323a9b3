"""The example notebook runs, and the outputs stored in it are still what it prints."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

PATH = Path(__file__).parents[1] / "docs" / "schooling.ipynb"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    """The numbers in every result. Their layout varies with the version of pandas."""
    texts = (output.data["text/plain"] for output in outputs(notebook) if output.output_type == "execute_result")
    return [re.findall(r"-?\d+\.\d+", text) for text in texts]


@pytest.fixture
def stored():
    return nbformat.read(PATH, as_version=4)


def test_it_runs_and_gives_the_stored_numbers(stored, tmp_path):
    fresh = nbformat.read(PATH, as_version=4)
    # With no folders to search, the only kernel is this interpreter's.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "IPYTHONDIR": str(tmp_path)}
    NotebookClient(fresh, km=manager).execute(cwd=str(tmp_path), env=environment, cleanup_kc=True)
    assert figures(fresh) == figures(stored), "Run docs/schooling.ipynb again, and check its text against the outputs."
    assert sum("image/png" in output.get("data", {}) for output in outputs(fresh)) == 5


def test_it_is_stored_with_clean_outputs(stored):
    counts = [cell.execution_count for cell in stored.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert {output.output_type for output in outputs(stored)} == {"execute_result", "display_data"}
    assert PATH.stat().st_size < 400_000
