"""One frame of Poisson arrivals through ``listen``, and the figures taken from it."""

import time
from collections.abc import Mapping
from typing import Any

from uura_torch.api.listening import listen
from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.config import CHANNEL_DECODERS
from uura_torch.evaluation.sweeps.metrics import Figures, error_figures
from uura_torch.model.messages import score
from uura_torch.simulation import SimulatedFrame
from uura_torch.support.checks import check_options


def arrival_figures(frame: SimulatedFrame, decoder: Any, options: Mapping[str, Any]) -> Figures:
    """A message is right if its first sub-slot and all its codewords are."""
    if not isinstance(decoder, str) or decoder not in CHANNEL_DECODERS:
        raise InputError("only 'learned' takes messages that start at any time")
    check_options("listener", options, ["checkpoint"])
    assert frame.first_slots is not None
    known, start = (
        (frame.codebook, frame.noise_var, frame.true_indices.shape[1]),
        time.perf_counter(),
    )
    heard = list(listen(frame.y, *known, grid=frame.grid, packet=frame.packet, **options))
    seconds = time.perf_counter() - start
    starts = zip(frame.first_slots.tolist(), frame.true_indices.tolist(), strict=True)
    found = score(
        [[each.first_slot, *each.indices.tolist()] for each in heard],
        [[first, *indices] for first, indices in starts],
    )
    delay = sum(each.delay for each in heard) / len(heard) if heard else None
    return {**error_figures(found), "seconds": seconds, "delay": delay}
