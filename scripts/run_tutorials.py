"""Run notebooks in an empty folder, and store their outputs in them."""

import tempfile
from pathlib import Path

import click
import nbformat
from nbclient import NotebookClient


@click.command()
@click.argument("paths", nargs=-1, type=click.Path(exists=True, path_type=Path))
def main(paths: tuple[Path, ...]) -> None:
    """Run each notebook of PATHS."""
    for path in paths:
        notebook = nbformat.read(path, 4)
        with tempfile.TemporaryDirectory() as folder:
            resources = {"metadata": {"path": folder}}
            NotebookClient(
                notebook, record_timing=False, resources=resources, shutdown_kernel="immediate"
            ).execute()
        # Warnings name the files of the machine that ran them.
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
