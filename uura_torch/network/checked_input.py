"""A batch as a caller hands it to the ``Receiver``, checked and cut into sub-slots."""

from typing import Any

from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.signals import as_sub_slots
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.network.window import Slot
from uura_torch.support.checks import as_integers, as_slot_power, check_slot_power
from uura_torch.support.tracing import has_no_values


def as_frames(
    y: Any, codebook: Any, grid: ResourceGrid | str | None, slot_power: Any
) -> tuple[list[list[Slot]], ResourceGrid | None]:
    """The sub-slots of each frame of ``y [B, L, n0, M]``, and the grid."""
    books = SlotCodebooks(codebook, differentiable=True)
    signals = as_sub_slots(y, books, differentiable=True)
    if signals[0].ndim != 3 or not len(signals[0]):
        raise InputError(
            "a Receiver takes a batch [B, L, n0, M] of at least one frame: pass y[None]"
        )
    if has_no_values(signals[0]):
        raise InputError(
            "a Receiver's sizes depend on the values of y, so it takes neither vmap nor export: "
            "pass it the frames as one batch"
        )
    on = None if grid is None else as_grid(grid)
    for book in books.all if on else ():
        as_grid(on, book.length)
    given = None if slot_power is None else as_slot_power(slot_power, differentiable=True)
    check_slot_power(given, len(signals))
    powers = books.powers(len(signals), given)
    frames = zip(*signals, strict=True)
    return [[Slot(x, books[n], powers[n]) for n, x in enumerate(frame)] for frame in frames], on


def as_truth(true_indices: Any, frames: list[list[Slot]]) -> Tensor:
    """The codewords ``[B, K, L]`` that were sent in ``frames``, on their device."""
    sent = as_integers("true_indices", true_indices).to(frames[0][0].y.device)
    sizes = sent.new_tensor([slot.codebook.size for slot in frames[0]])
    if sent.ndim != 3 or sent.shape[::2] != (len(frames), len(sizes)) or not sent.numel():
        raise InputError(
            f"true_indices must have shape [B, K, L] = [{len(frames)}, K, {len(sizes)}] with "
            f"at least one user, got {list(sent.shape)}"
        )
    if ((sent < 0) | (sent >= sizes)).any():
        raise InputError(f"true_indices must lie in 0..{int(sizes.max()) - 1}")
    return sent
