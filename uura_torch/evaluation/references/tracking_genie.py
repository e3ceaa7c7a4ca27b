"""The receiver's layers, started from the truth. It is a reference, no decoder.

It shows what perfect discovery would leave: the errors of messages that the network, with the data,
speaks against.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from uura_torch.api.weights import shipped_receiver
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.network import thresholds
from uura_torch.network.estimation import seeded
from uura_torch.network.receiver import Receiver
from uura_torch.network.sliding import Rows, Trail
from uura_torch.network.window import Slot
from uura_torch.simulation import SimulatedFrame

_FITTING_LAYERS, _MOST_FREE_LAYERS = 3, 6


@torch.no_grad()
def seeded_rows(
    receiver: Receiver, slots: Sequence[Slot], grid: ResourceGrid | None, sent: Tensor
) -> Rows:
    """A few layers fit the channels of the messages ``sent``, and then all are linked anew."""
    layer, trail = receiver.layer, Trail()
    for span in receiver.spans(len(slots)):
        window = receiver.window(slots[span], grid)
        state = seeded(layer.open(window, layer.blank(window)), sent[:, span])
        for effort in (1,) * _FITTING_LAYERS + (thresholds.RELINKING_EFFORT,):
            state = layer(window, state, effort).state
        *_, last = receiver.settle(window, state, _MOST_FREE_LAYERS)
        trail = trail.moved(span.start, last.state.tracks)
    return trail.rows().ranked()


def tracking_genie_indices(frame: SimulatedFrame) -> Tensor:
    """The messages ``[K̂, L]`` that are left when the receiver starts from those sent."""
    if len(frame.gains) == 0:
        return frame.true_indices
    books = SlotCodebooks(frame.codebook)
    slots = [
        Slot(y * frame.noise_var**-0.5, books[n], books.power(n, frame.slot_power))
        for n, y in enumerate(frame.y)
    ]
    rows = seeded_rows(shipped_receiver(slots[0].y.device), slots, frame.grid, frame.true_indices)
    return rows.indices[rows.confidence > 0.5]
