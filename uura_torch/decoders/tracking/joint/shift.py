"""The move that tells a late user from one on neighbouring codewords; see ``echoes``."""

import torch
from torch import Tensor

from uura_torch.decoders.tracking.echoes import Aliases
from uura_torch.decoders.tracking.joint.density import (
    energy,
)
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.slots import Heard
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.layers.state import map_tensors
from uura_torch.model.messages import ERASED


def _responses(users: Users, aliases: Aliases, shapes: Tensor, heard: list[Heard]) -> Tensor:
    """Each user's channel over the grid, ``[K, n0]``, combined over antennas and sub-slots.

    It is what the modes hold, and what the user's codewords show outside them.
    """
    values, units = users.seen.values, shapes / shapes.shape[1] ** 0.5
    weights = (values[:, :, 0] * users.trust[..., None]).conj()
    weights = weights / energy(weights.flatten(1)).sqrt().clamp(min=1e-150)[:, None, None]
    left = torch.stack([each.leftover() for each in heard])
    waves = aliases.waves(users.indices.flatten()).unflatten(0, users.indices.shape)
    rough = (torch.einsum("klm,lnm->kln", weights, left) * waves.conj()).sum(1)
    return ((values @ weights[..., None]).sum(1)[..., 0] - rough @ units.mH) @ units + rough


def shift(frame: Frame, users: Users, worth: Tensor, heard: list[Heard]) -> tuple[Users, Tensor]:
    """Move whole messages to the alias under which their channels are smoothest.

    Also gives the probability of each offset, which is 0 for a user who has just moved. A user
    who runs parallel to one of more ``worth`` is its echo, and gives up its codewords.
    """
    aliases, shapes = frame.aliases, frame.atoms.shapes
    if aliases is None or len(worth) == 0 or not frame.settings.uses("shift"):
        return users, torch.ones_like(worth)
    leaders = aliases.leaders(users.indices, worth)
    echo = leaders != torch.arange(len(worth), device=worth.device)
    noise = users.seen.noise[..., 0, 0].real.median(1).values
    probability, offsets = aliases.likeliest(_responses(users, aliases, shapes, heard), noise)
    moved = (offsets != 0) | echo
    indices = (users.indices + offsets[:, None]) % aliases.codebook.size
    erased = (users.indices == ERASED) | echo[:, None]
    gains = torch.zeros_like(worth).index_add(0, leaders, users.gains).where(~echo, users.gains)
    # A user who moves starts afresh: its snapshots and its spectrum were those of an alias.
    unseen = users._replace(spectra=gains[:, None, None] * frame.population).leading(0, frame.atoms)
    unseen = unseen.widened(len(shapes))._replace(
        indices=indices.masked_fill(erased, ERASED), trust=users.trust * ~erased
    )
    mixed = map_tensors(
        lambda new, old: new.where(moved.view(-1, *[1] * (old.ndim - 1)), old), unseen, users
    )
    return mixed, probability * ~moved
