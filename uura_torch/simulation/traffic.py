"""Poisson arrivals without an end, drawn a piece at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.messages import bits_to_indices
from uura_torch.model.packet import Packet
from uura_torch.simulation.scenario import Scenario
from uura_torch.simulation.transmitter import draw_indices, noise_free, received


class Cell(NamedTuple):
    """Devices that send at a scenario's ``arrival_rate``: packets, or else random bits."""

    scenario: Scenario
    packet: Packet | None = None

    def messages(self, scenario: Scenario, generator: torch.Generator) -> Tensor:
        """``[K, L]``."""
        if self.packet is None:
            return draw_indices(scenario, generator)
        shape = scenario.num_active, self.packet.payload_bits(scenario.num_slots)
        bits = self.packet.pack(torch.randint(2, shape, generator=generator), generator)
        return bits_to_indices(bits, scenario.num_bits)


def traffic(
    cells: Sequence[Cell],
    generator: torch.Generator,
    on_start: Callable[[int, int, tuple[int, ...]], object] = lambda *_: None,
) -> Iterator[Tensor]:
    """Sub-slots ``[n0, M]`` for ever, with the noise of the first cell's scenario.

    ``on_start`` gets each message's cell, first sub-slot and indices, before it is on the air.
    """
    own = cells[0].scenario
    sizes = {(x.arrival_slots, x.num_slots, x.codeword_length, x.num_antennas) for x, _ in cells}
    if len(sizes) > 1 or any(cell.scenario.arrival_rate is None for cell in cells):
        raise InputError("all cells need an arrival_rate, and the same sizes and arrival_slots")
    origin, overhang = 0, torch.zeros(())
    while True:
        frames = [noise_free(cell.scenario, generator, None, cell.messages)[0] for cell in cells]
        for number, frame in enumerate(frames):
            assert frame.first_slots is not None
            for first, sent in zip(frame.first_slots.tolist(), frame.true_indices, strict=True):
                on_start(number, origin + first, tuple(sent.tolist()))
        signal = torch.stack([frame.y for frame in frames]).sum(0)
        signal[: own.num_slots - 1] += overhang
        origin, overhang = origin + own.arrival_slots, signal[own.arrival_slots :].clone()
        del frames, frame
        yield from received(signal[: own.arrival_slots], own, generator)[0]
