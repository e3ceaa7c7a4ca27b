"""A user's own transmitter and receiver, on the same channels, noise and energy as ours."""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.codebook import abs2
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.messages import Score, bits_to_indices, score
from uura_torch.simulation import Scenario
from uura_torch.simulation.transmitter import simulate_symbols
from uura_torch.support.checks import as_integers, as_tensor


@dataclass(frozen=True)
class Scheme:
    """A transmitter and a receiver for :func:`evaluate`.

    ``transmit(bits)`` takes the users' messages ``[K, b]`` to their symbols ``[K, N]``, for the
    frame's N channel uses. The symbols are scaled so that the mean energy of a user is that of
    ours. ``receive(y, noise_var)`` takes ``y [N, M]`` to messages ``[K̂, b]``. Either may also take
    ``sizes``, and ``receive`` may take ``num_active``, which it gets if the count is known.
    """

    transmit: Callable[..., Any]
    receive: Callable[..., Any]
    name: str = "scheme"


@dataclass(frozen=True)
class FrameSizes:
    """What both ends of a scheme may know of the scenario."""

    message_bits: int
    slot_lengths: tuple[int, ...]
    """The channel changes, if at all, from one of these blocks of channel uses to the next."""
    num_antennas: int
    grid: ResourceGrid | None = None
    """If the blocks are sub-slots of an OFDM grid, within which the channel changes too."""

    @property
    def channel_uses(self) -> int:
        """N."""
        return sum(self.slot_lengths)


def accepted(function: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the ``offered`` keywords that have a value and that ``function`` takes."""
    target = function.forward if isinstance(function, torch.nn.Module) else function
    parameters = inspect.signature(target).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {k: v for k, v in offered.items() if v is not None and (takes_any or k in parameters)}


def run_scheme(
    scheme: Scheme,
    scenario: Scenario,
    generator: torch.Generator,
    channel: Callable[..., Any] | None,
    num_active: int | None,
    options: Mapping[str, Any],
) -> tuple[Score, float]:
    """One frame's score, and the receiver's seconds."""
    lengths, grid = scenario.slot_sizes[1], scenario.resource_grid
    sizes = FrameSizes(scenario.payload_bits, lengths, scenario.num_antennas, grid)

    def symbols_of(bits: Tensor) -> Tensor:
        sent = scheme.transmit(bits.clone(), **accepted(scheme.transmit, {"sizes": sizes}))
        symbols = as_tensor(f"the output of {scheme.name}'s transmit", sent).to(torch.complex128)
        shape = [len(bits), sizes.channel_uses]
        if list(symbols.shape) != shape:
            raise InputError(f"transmit must give [K, N] = {shape}, got {list(symbols.shape)}")
        energy = abs2(symbols).sum(-1).mean()
        if energy == 0:
            raise InputError("transmit gave only zeros")
        return symbols * (scenario.relative_power.sum() / energy).sqrt()

    bits, y, noise_var = simulate_symbols(scenario, generator, symbols_of, channel)
    known = accepted(scheme.receive, {"sizes": sizes, "num_active": num_active})
    start = time.perf_counter()
    output = scheme.receive(y, noise_var, **known, **options)
    seconds = time.perf_counter() - start
    rows = getattr(output, "bits", output)
    decoded = as_integers("the output of receive", rows * 1 if hasattr(rows, "dtype") else rows)
    if decoded.numel() and (decoded.ndim != 2 or decoded.shape[1] != sizes.message_bits):
        raise InputError(f"receive must give [K̂, {sizes.message_bits}], got {list(decoded.shape)}")
    return score(bits_to_indices(decoded.reshape(-1, sizes.message_bits), 1), bits), seconds
