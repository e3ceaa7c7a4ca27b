"""Packets beside a second cell on the same codebook: ``python -m benchmarks.neighbours``."""

import itertools
from dataclasses import replace

import click

from uura_torch import Packet, Scenario, listen
from uura_torch.cli.display import echo_table
from uura_torch.evaluation.sweeps.run import load_plan
from uura_torch.simulation import generator_for
from uura_torch.simulation.traffic import Cell, traffic

Sent = tuple[int, tuple[int, ...]]


def _cells(own: Scenario, rate: float, weaker_db: float) -> list[Cell]:
    other = replace(own, arrival_rate=rate, snr_db=own.snr_db - weaker_db)
    return [Cell(each, Packet(own.num_bits, 12, n)) for n, each in enumerate((own, other), 1)]


@click.command()
@click.option("--sub-slots", default=560, show_default=True, type=click.IntRange(16))
@click.option("--rate", default=1.25, show_default=True, help="The other cell's arrivals.")
@click.option("--weaker-db", default=0.0, show_default=True, help="Of its devices.")
def neighbours(sub_slots: int, rate: float, weaker_db: float) -> None:
    """Count what the first cell's listener delivers, in the setting of the config ``arrivals``."""
    own = replace(load_plan("arrivals", (), {}).config.scenario, arrival_slots=16)
    cells, sent = _cells(own, rate, weaker_db), [set[Sent](), set[Sent]()]

    def started(cell: int, first: int, indices: tuple[int, ...]) -> None:
        if first + own.num_slots <= sub_slots:
            sent[cell].add((first, indices))

    air = itertools.islice(traffic(cells, generator_for("test", 0), started), sub_slots)
    known = own.make_codebook(), 1.0, own.num_slots
    heard = {
        (message.first_slot, tuple(message.indices.tolist()))
        for message in listen(air, *known, grid=own.resource_grid, packet=cells[0].packet)
    }
    counts = {
        "sent": sent[0],
        "sent_beside": sent[1],
        "delivered": heard,
        "missed": sent[0] - heard,
    }
    counts |= {"foreign": sent[1] & heard, "false": heard - sent[0] - sent[1]}
    echo_table([{name: len(found) for name, found in counts.items()}])


if __name__ == "__main__":
    neighbours()
