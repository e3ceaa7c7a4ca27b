"""Time `learned` beside that of an earlier commit, in turns, on the same frames and one thread."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import click

from uura_torch import Scenario, save_frame, simulate
from uura_torch.cli.display import echo_table
from uura_torch.simulation import generator_for

ROOT = Path(__file__).resolve().parent.parent
GRID = {"channel": "uma", "grid": "12x8", "speed_kmh": 30, "power": "uniform"}
PANEL = {**GRID, "panel": "4x4x2", "frequency_offset_hz": 350, "timing_offset_s": 1.7e-6}
SETTINGS: dict[str, tuple[dict[str, Any], int]] = {
    "flat, rho = 0.9": ({"rho": 0.9}, 12),
    "one row, 30 km/h": (GRID, 8),
    "panel, 30 km/h": (PANEL, 4),
    "panel, 120 km/h": ({**PANEL, "speed_kmh": 120}, 4),
    "panel, open loop": ({**PANEL, "power": "open_loop"}, 4),
    "panel, full power": ({**PANEL, "power": "full"}, 4),
}
PROGRAM = """
import resource, sys, time, warnings, torch, uura_torch as ut
torch.set_num_threads(1)
warnings.simplefilter("ignore")
def run(path):
    f = ut.load_frame(path)
    start = time.perf_counter()
    result = ut.decode(f.y, f.codebook, f.noise_var, "learned", grid=f.grid)
    return time.perf_counter() - start, ut.score(result.indices, f.true_indices).p_e
means = torch.tensor([run(path) for path in sys.argv[1:]])[1:].mean(0).tolist()
print([*means, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024])
"""


def _measure(source: Path, frames: list[Path]) -> list[float]:
    """Seconds a frame, P_e and the process's peak MB. The first frame only warms up."""
    environment = {**os.environ, "PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PROGRAM, *map(str, frames)]
    return list(json.loads(subprocess.check_output(command, cwd=source, env=environment)))


def _saved(folder: str, name: str, fields: dict[str, Any], count: int) -> list[Path]:
    paths = [Path(folder, f"{name}-{index}.npz") for index in range(count)]
    for index, path in enumerate(paths):
        save_frame(path, simulate(Scenario(**fields), generator_for("test", 0, index)))
    return paths


@click.command()
@click.option("--commit", default="a875fcb", show_default=True)
def main(commit: str) -> None:
    """Seconds a frame and P_e, then and now."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        command = ["git", "archive", f"--output={archive}", "--end-of-options", commit]
        subprocess.run(command, cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        rows, warm_up = [], _saved(folder, "warm-up", {"rho": 0.7}, 1)
        for number, (name, setting) in enumerate(SETTINGS.items()):
            frames = warm_up + _saved(folder, str(number), *setting)
            (then, erred, _), (now, errs, peak) = (
                _measure(x, frames) for x in (Path(folder), ROOT)
            )
            figures = {"then_s": then, "now_s": now, "times_as_long": now / then, "peak_mb": peak}
            rows.append({"frame": name, **figures, "then_p_e": erred, "now_p_e": errs})
    echo_table(rows)


if __name__ == "__main__":
    main()
