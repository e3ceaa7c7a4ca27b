"""The built wheel, used from an empty folder: the command and the tutorials."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

import uura_torch as ut

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target"]
    subprocess.run([*install, folder / "site", *folder.glob("*.whl")], check=True)
    return folder / "site"


@pytest.fixture(scope="module")
def environment(site):
    return {**os.environ, "PYTHONPATH": f"{site}{os.pathsep}{ROOT / 'tests' / 'startup'}"}


@pytest.fixture
def run(environment, tmp_path):
    return lambda *command: subprocess.check_output(
        command, cwd=tmp_path, env=environment, text=True
    )


@pytest.fixture(scope="module")
def kernel(site, environment):
    """One for all tutorials, since the imports take as long as most of them."""
    manager = KernelManager()
    manager.start_kernel(cwd=site.parent, env=environment)
    yield manager
    manager.shutdown_kernel(now=True)


def test_the_wheel_holds_one_package_and_works_on_its_own(site, run, draw, tmp_path):
    names = zipfile.ZipFile(*site.parent.glob("*.whl")).namelist()
    assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"uura_torch"}
    assert "uura_torch/py.typed" in names
    uura = site / "bin" / "uura"
    assert "learned: recovered 50 of 50" in run(uura, "demo")
    assert "results.csv" in run(uura, "evaluate", "smoke", "max_frames=2")
    ut.save_frame(tmp_path / "f.npz", draw(num_active=3, power="ladder", ladder_step_db=6))
    assert "recovered 3 of 3" in run(uura, "decode", "f.npz", "--decoder", "unrolled")


def plots(notebook):
    outputs = (each for cell in notebook.cells for each in cell.get("outputs", ()))
    return sum("image/png" in each.get("data", ()) for each in outputs)


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_opens_with_its_plots_and_runs_in_a_reduced_form(path, site, kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = plots(notebook)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    sizes.source = "STEPS = FRAMES = 2"
    # No tutorial may lean on a name, a file or a warning filter of the one before.
    afresh = f"""
import os, warnings
from uura_torch.io.checkpoint import checkpoint_path
os.chdir({str(tmp_path)!r})
warnings.resetwarnings()
print(checkpoint_path("learned"))
%reset -f
"""
    notebook.cells.insert(0, nbformat.v4.new_code_cell(afresh))
    client = NotebookClient(notebook, kernel)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert notebook.cells[0].outputs[0].text.startswith(str(site.resolve()))
    assert plots(notebook) == stored > 0


def test_the_script_stores_a_notebooks_outputs_without_its_warnings(run, tmp_path):
    cell = nbformat.v4.new_code_cell("import warnings; warnings.warn('a path'); print(6 * 7)")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "a.ipynb")
    run(sys.executable, ROOT / "scripts" / "run_tutorials.py", "a.ipynb")
    assert [each.text for each in nbformat.read(tmp_path / "a.ipynb", 4).cells[0].outputs] == [
        "42\n"
    ]
