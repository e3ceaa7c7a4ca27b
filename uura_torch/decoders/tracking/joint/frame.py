"""The frame as the final pass hears it: its noise, its population, and its strangers."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from uura_torch.decoders.base import SubSlot
from uura_torch.decoders.tracking.channel import Motion
from uura_torch.decoders.tracking.correlation import typical_motion
from uura_torch.decoders.tracking.echoes import Aliases
from uura_torch.decoders.tracking.joint.density import Expected, Seen, diagonal, energy
from uura_torch.decoders.tracking.joint.slots import Entries, Heard
from uura_torch.decoders.tracking.joint.spectra import Atoms
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.decoders.tracking.rows import at, join
from uura_torch.decoders.tracking.settings import LEADING_MODES, STRANGER, WINDOW, Settings
from uura_torch.model.messages import ERASED

_SINGLE_PRECISION_ENERGY = 3e4


class Activity(NamedTuple):
    """The codewords of a sub-slot that seem active. Those without a user are strangers'."""

    indices: Tensor
    gains: Tensor


@dataclass(frozen=True)
class Frame:
    """All that the final pass knows besides the users."""

    slots: Sequence[SubSlot]
    atoms: Atoms
    population: Tensor
    """The mean of the users' spectra at a gain of 1, ``[Θ, J]``."""
    activity: Sequence[Activity]
    floors: Sequence[float]
    """Each sub-slot's white noise σ², which includes the users that are still to be found."""
    least_floor: float
    rest: Tensor | None
    """On a grid, the correlation of what the modes leave over of a user of gain 1."""
    settings: Settings
    aliases: Aliases | None
    whitening: Tensor | None = None
    """Q^(-1/2) for the noise's spatial covariance Q. Snapshots are kept multiplied by it."""

    @cached_property
    def typical(self) -> Tensor:
        """The covariance within a sub-slot of a typical user of gain 1, ``[D, D]``."""
        return self.atoms.within(self.population[None])[0]

    @cached_property
    def leading(self) -> "Frame":
        """The frame in the few modes that decide which sub-blocks belong together."""
        return replace(self, atoms=self.atoms.leading(LEADING_MODES))

    @cached_property
    def bit_costs(self) -> Tensor:
        """J ln 2 of each sub-slot."""
        return self.population.new_tensor([math.log(slot.codebook.size) for slot in self.slots])

    def stranger_cost(self, position: int) -> float:
        """What it costs to explain energy by a user who has no message on the list."""
        return math.log(self.slots[position].codebook.size) + STRANGER

    def hear(self, position: int, users: Users, expected: Expected) -> Heard:
        """A sub-slot under ``expected [K]``. Its entries are the placed users, then strangers."""
        held = users.indices[:, position]
        placed = (held != ERASED).nonzero()[:, 0]
        values, noise = (field[placed, position] for field in users.seen)
        trust, count = users.trust[placed, position, None, None], values.shape[-1]
        whole = expected.mean[placed]
        mean = trust * whole
        covariance = trust * expected.covariance[placed] + (whole - mean) @ mean.mH / count
        # Where a user explains less than it claims, the data decide how much to suppress.
        power, margin = energy(values - mean) / count, 1 + 2 / math.sqrt(count)
        raised = (power - margin * diagonal(covariance + noise)).clamp(min=0)
        covariance += raised.diag_embed()
        if_own = diagonal(expected.covariance[placed] + noise) + energy(whole - mean) / count
        excess = torch.minimum(raised, (power - margin * if_own).clamp(min=0))

        indices, gains = self.activity[position]
        # A stranger on an alias of a user's codeword would keep that user's late path from it.
        free = ~torch.isin(
            indices, held if self.aliases is None else self.aliases.of_codewords(held[placed])
        )
        entries = Entries(
            torch.cat([held[placed], indices[free]]),
            torch.cat([mean, mean.new_zeros(int(free.sum()), *mean.shape[1:])]),
            torch.cat([covariance, gains[free, None, None] * self.typical]),
            torch.cat([users.gains[placed], gains[free]]),
            torch.nn.functional.pad(excess, (0, 0, 0, int(free.sum()))),
        )
        slot = self.slots[position]
        if self.whitening is not None:
            slot = slot._replace(y=slot.y @ self.whitening.to(slot.y))
        return Heard(
            slot,
            self.atoms.shapes,
            self.typical,
            self.rest,
            entries,
            self.floors[position],
            self.settings.uses("bursts"),
        )

    def listen(self, users: Users, expected: Expected) -> tuple[Users, list[Heard]]:
        """Every user's snapshots anew, under ``expected [K, L]``."""
        heard = [self.hear(n, users, at(expected, n)) for n in range(len(self.slots))]
        seen = Seen(*(field.clone() for field in users.seen))
        for position, each in enumerate(heard):
            placed = (users.indices[:, position] != ERASED).nonzero()[:, 0]
            for field, fresh in zip(seen, each.instead, strict=True):
                field[placed, position] = fresh[: len(placed)]
        return users._replace(seen=seen), heard

    @cached_property
    def _colouring(self) -> Tensor:
        return torch.linalg.inv(self.whitening)

    def unwhitened(self, rows: Tensor) -> Tensor:
        """``rows [..., M]`` as the antennas had them."""
        return rows if self.whitening is None else rows @ self._colouring

    def gains(self, users: Users) -> Tensor:
        """The users' gains at the antennas, ``[K]``."""
        values = users.seen.values[:, :, 0] * users.trust[..., None]
        before, after = (energy(x).sum(1) + 1e-30 for x in (self.unwhitened(values), values))
        return users.gains * before / after


class Record(NamedTuple):
    """What the forward pass hands on of one sub-slot."""

    slot: SubSlot
    activity: Activity
    level: float
    """The variance of its noise."""


def prepare(
    records: Sequence[Record],
    indices: Tensor,
    trust: Tensor,
    gains: Tensor,
    motion: Motion,
    settings: Settings,
    aliases: Aliases | None,
) -> tuple[Frame, Users]:
    """The start of the final pass, from classes ``indices [K, L]`` and how they seemed to move."""
    slots, activity, levels = zip(*records, strict=True)
    load = max(
        float(energy(slot.y).mean()) / slot.y.shape[-1] / level for slot, _, level in records
    )
    atoms = Atoms.of(slots[0], min(len(slots), WINDOW), load)
    if load * len(slots[0].y) < _SINGLE_PRECISION_ENERGY:
        slots = tuple(slot._replace(y=slot.y.to(torch.complex64)) for slot in slots)
    # One typical user keeps the population defined when there is no class.
    shapes = atoms.first_spectra(join(motion, typical_motion(motion)))
    population = shapes.mean(0)
    # The stated noise is taken to be the least, unless the forward pass clearly found less.
    least = min(1.0, 1.3 * statistics.median(levels))
    frame = Frame(
        slots, atoms, population, activity, levels, least, atoms.rest(population), settings, aliases
    )
    sizes = len(slots), len(atoms.shapes), slots[0].y.shape[-1]
    users = Users.unseen(shapes[:-1] * gains[:, None, None], *sizes)
    return frame, users._replace(indices=indices, trust=trust)
