import gc
import math
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from uura_torch.simulation import Scenario, generator_for, simulate

torch.set_num_threads(1)
gc.set_threshold(50_000, 20, 100)
# Subprocesses inherit these. Gloo would otherwise bind to whatever the host name resolves to.
os.environ.update(
    OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo" if os.uname().sysname == "Linux" else "lo0"
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), str(ROOT / "tests" / "startup")])
)
SMALL = {"num_active": 4, "num_antennas": 64, "codeword_length": 24, "num_bits": 8, "num_slots": 4}


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def reference():
    """The folder of reference data, which is kept outside the repository."""
    folder = Path(os.environ.get("UURA_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data is absent; set UURA_REFERENCE_DATA to its folder")
    return folder


@pytest.fixture
def draw():
    """A frame of the paper's setting with the given changes."""
    return lambda index=0, **fields: simulate(
        Scenario(**fields), generator_for("validation", 7, index)
    )


@pytest.fixture
def small(draw):
    """A frame of a small, easy ladder with the given changes."""
    return lambda index=0, **fields: draw(
        index, **{**SMALL, "power": "ladder", "ladder_step_db": 7, **fields}
    )


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(1)


@pytest.fixture(autouse=True)
def seeded():
    """New modules draw their weights from the global generator, whatever test ran before."""
    torch.default_generator.manual_seed(0)


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """Lines of progress come after some seconds. A test that expects one sets that time itself."""
    monkeypatch.setattr("uura_torch.support.progress._QUIET_SECONDS", math.inf)
    monkeypatch.setattr("uura_torch.support.progress._LOG_EVERY_SECONDS", math.inf)
    monkeypatch.setattr("uura_torch.cli.live._REPORT_SECONDS", math.inf)


@pytest.fixture
def undrawn(monkeypatch):
    """For sweeps whose plots no one opens: each is built, but not rendered."""
    monkeypatch.setattr("uura_torch.evaluation.reports.files.save_figure", lambda *_: None)


@pytest.fixture
def uura(capsys):
    """Run the command in this process; gives (status, stdout, stderr)."""
    from uura_torch.cli import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
