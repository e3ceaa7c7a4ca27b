"""Time `tracking` beside that of an earlier commit, in turns, on the same frames and one thread."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import click

from uura_torch.cli.display import echo_table

ROOT = Path(__file__).resolve().parent.parent
STANDARD = {"num_antennas": 50, "rho": 1, "num_bits": 17, "num_slots": 6, "codeword_length": 533}
# FASURA's points. Release 0.1 needs the stronger first sub-slot.
SETTINGS: dict[str, tuple[dict[str, Any], int]] = {
    "flat, 50 users": ({"rho": 0.9}, 10),
    "100 users": ({**STANDARD, "num_active": 100, "ebn0_db": -12.39, "first_slot_power": 1.6}, 3),
    "500 users": ({**STANDARD, "num_active": 500, "ebn0_db": -10.99, "first_slot_power": 1.6}, 1),
}
PROGRAM = """
import json, sys, time, warnings, torch, uura_torch as ut
from uura_torch.simulation import generator_for
torch.set_num_threads(1)
warnings.simplefilter("ignore")
fields, count = json.loads(sys.argv[1])
def run(fields, index):
    f = ut.simulate(ut.Scenario(**fields), generator_for("test", 0, index))
    start = time.perf_counter()
    result = ut.decode(f.y, f.codebook, 1.0, "tracking", len(f.gains), f.slot_power)
    return time.perf_counter() - start, ut.score(result.indices, f.true_indices).p_e
run({"rho": 0.9}, 0)
print(torch.tensor([run(fields, index) for index in range(count)]).mean(0).tolist())
"""


def _measure(source: Path, setting: tuple[dict[str, Any], int]) -> list[float]:
    environment = {**os.environ, "PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PROGRAM, json.dumps(setting)]
    return list(json.loads(subprocess.check_output(command, cwd=source, env=environment)))


@click.command()
@click.option("--commit", default="be61cb7", show_default=True)
def main(commit: str) -> None:
    """Seconds a frame and P_e, then and now."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        command = ["git", "archive", f"--output={archive}", "--end-of-options", commit]
        subprocess.run(command, cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        rows = []
        for name, setting in SETTINGS.items():
            (then, erred), (now, errs) = (_measure(each, setting) for each in (Path(folder), ROOT))
            figures = {"then_s": then, "now_s": now, "times_faster": then / now}
            rows.append({"frame": name, **figures, "then_p_e": erred, "now_p_e": errs})
    echo_table(rows)


if __name__ == "__main__":
    main()
