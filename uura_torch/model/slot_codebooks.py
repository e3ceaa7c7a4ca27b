"""One codebook for the whole frame, or one for each sub-slot."""

from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.model.codebook import Codebook, as_codebook


def _is_matrix(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple)
    return isinstance(item, Codebook) or getattr(item, "ndim", 0) == 2


class SlotCodebooks:
    """Accepts a codebook, a matrix, or a list of either with one entry per sub-slot."""

    def __init__(self, given: Any, differentiable: bool = False) -> None:
        self.shared = not (isinstance(given, list | tuple) and given and _is_matrix(given[0]))
        entries = [given] if self.shared else given
        # The same matrix given twice stays one codebook, with one set of tables.
        distinct = {id(entry): entry for entry in entries}
        distinct = {key: as_codebook(entry, differentiable) for key, entry in distinct.items()}
        self.all = [distinct[id(entry)] for entry in entries]

    def __getitem__(self, position: int) -> Codebook:
        if self.shared:
            return self.all[0]
        if position >= len(self.all):
            raise InputError(f"the codebooks cover only {len(self.all)} sub-slots")
        return self.all[position]

    def plain(self) -> Codebook | list[Codebook]:
        """The codebook or the list, as callers hold it."""
        return self.all[0] if self.shared else self.all

    def power(self, position: int, slot_power: Any) -> float:
        """A sub-slot's power over the first one's at power 1, the columns' norms included."""
        norms = self[position].mean_energy / self[0].mean_energy
        return norms * (1.0 if slot_power is None else float(slot_power[position]))

    def powers(self, num_slots: int, slot_power: Tensor | None) -> Tensor:
        """:meth:`power` of all sub-slots, with its gradient."""
        norms = torch.stack([self[n].energy.mean() for n in range(num_slots)])
        return norms / norms[0] * (1 if slot_power is None else slot_power.cpu())

    def check_count(self, num_slots: int) -> None:
        """Refuse codebooks that are given for another number of sub-slots."""
        if not self.shared and len(self.all) != num_slots:
            raise InputError(f"there are {len(self.all)} codebooks for {num_slots} sub-slots")

    def num_bits(self, num_slots: int) -> int | tuple[int, ...]:
        """J, or that of each of the first sub-slots."""
        bits = tuple(codebook.num_bits for codebook in self.all[:num_slots])
        return bits[0] if self.shared else bits
