"""Which power levels suit a load of the standard test: ``python -m benchmarks.levels``."""

import importlib
import time
from typing import Any

import click
import torch

import uura_torch as ut
from benchmarks.survey import in_parallel
from uura_torch.cli.display import echo_table
from uura_torch.model.frame_format import spread_levels
from uura_torch.simulation import generator_for
from uura_torch.support.notices import collect

_TEST: dict[str, Any] = {"num_antennas": 50, "rho": 1, "channel_uses": 3200, "message_bits": 100}
_LOADS = ((1100, -11.4), (1500, -9.4), (2000, -5.4))


def _frame(users: int, ebn0_db: float, spread_db: float, index: int) -> tuple[float, float]:
    """P_e and seconds of one tuning frame."""
    torch.set_num_threads(1)
    levels = list(spread_levels(spread_db))
    scenario = ut.Scenario(num_active=users, ebn0_db=ebn0_db, power_levels=levels, **_TEST)
    frame, start = ut.simulate(scenario, generator_for("tuning", users, index)), time.perf_counter()
    known: dict[str, Any] = {"num_active": users, "slot_power": frame.slot_power}
    with collect():
        result = ut.decode(frame.y, frame.codebook, frame.noise_var, "tracking", **known)
    return ut.score(result.indices, frame.true_indices).p_e, time.perf_counter() - start


@click.command()
@click.option("--load", "loads", multiple=True, default=_LOADS, type=(int, float), help="K, Eb/N0.")
@click.option(
    "--factor",
    "factors",
    multiple=True,
    default=(0.75, 1.0, 1.25),
    help="The spread in dB, over that of the designed format.",
)
@click.option("--frames", default=2, show_default=True, type=click.IntRange(1))
@click.option("--workers", default=2, show_default=True, type=click.IntRange(1))
def levels(loads: list[tuple[int, float]], factors: list[float], frames: int, workers: int) -> None:
    """P_e by the spread from the lowest power level to the highest."""
    for users, ebn0_db in loads:
        designed = ut.Scenario(num_active=users, **_TEST).relative_levels.log10()
        table = []
        for spread_db in (factor * 10 * float(designed[-1] - designed[0]) for factor in factors):
            jobs = [(users, ebn0_db, spread_db, index) for index in range(frames)]
            p_e, seconds = torch.tensor(in_parallel(_frame, jobs, workers)).mean(0).tolist()
            point = {"users": users, "ebn0_db": ebn0_db, "spread_db": spread_db}
            table.append({**point, "p_e": p_e, "seconds": seconds})
        echo_table(table)


if __name__ == "__main__":
    # Workers must find the functions by name, which those of __main__ have not.
    importlib.import_module("benchmarks.levels").levels()
