"""The move that undoes crossings and joins pieces."""

import torch
from torch import Tensor

from uura_torch.decoders.matching import best_match, match_probability
from uura_torch.decoders.tracking.joint.density import (
    Expected,
    Habits,
    Seen,
    rough_scores,
)
from uura_torch.decoders.tracking.joint.frame import Frame
from uura_torch.decoders.tracking.joint.outlook import Outlook
from uura_torch.decoders.tracking.joint.scores import NEVER, scores_of
from uura_torch.decoders.tracking.joint.users import Users
from uura_torch.decoders.tracking.rows import at
from uura_torch.decoders.tracking.settings import FRAGMENT, WORST_LINK
from uura_torch.layers.state import map_tensors
from uura_torch.model.messages import ERASED


def _link_scores(
    frame: Frame, position: int, expected: Expected, seen: Seen, trust: Tensor, habits: Habits
) -> Tensor:
    """``[K, K]``: how well each user's expectation fits each user's snapshot."""
    expected, seen = at(expected, position), at(seen, position)
    rough = rough_scores(expected, seen, habits, frame.stranger_cost(position)).clamp(min=NEVER + 1)
    own = torch.arange(len(rough), device=rough.device)
    scores = scores_of(frame, position, expected, seen, habits, rough, own)
    return scores.clamp(min=WORST_LINK) * trust[:, position]


def _without_memory(frame: Frame, users: Users) -> bool:
    """Whether a typical channel keeps under half of itself from one sub-slot to the next."""
    if len(users.gains) == 0 or frame.atoms.span < 2:
        return False
    kept = (users.spectra.sum(2) * frame.atoms.turns[:, frame.atoms.span]).sum(1).abs()
    return bool((kept / users.gains).median() < 0.5)


def relink(frame: Frame, users: Users, outlook: Outlook, habits: Habits) -> tuple[Users, Tensor]:
    """At each cut, match heads with tails. Gives the users, and how sure their links are.

    Choosing one sub-slot at a time cannot undo a crossing, since each half agrees with itself.
    """
    count, num_slots = users.trust.shape
    stay = torch.arange(count, device=users.trust.device)
    fragment = FRAGMENT * (frame.settings.uses("fragments") and _without_memory(frame, users))
    sources, certainty = [stay], users.trust.new_ones(count)
    for cut in range(1, num_slots if count > 1 and frame.settings.uses("relink") else 0):
        onward = _link_scores(frame, cut, outlook.past, outlook.seen, users.trust, habits)
        back = _link_scores(frame, cut - 1, outlook.future, outlook.seen, users.trust, habits)
        # Both directions estimate the same likelihood ratio.
        links, tails = (onward + back.T) / 2, stay
        # Users who share all codewords on one side of the cut exchange nothing there.
        for side in users.indices.tensor_split([cut], 1):
            group = side.unique(dim=0, return_inverse=True)[1]
            same = (group[:, None] == group) & (side != ERASED).any(1)
            links = links.masked_fill(same.fill_diagonal_(False), WORST_LINK)
        # Two pieces that make one whole message save the bits of the other.
        heads, rest = users.trust[:, :cut].mean(1), users.trust[:, cut:].mean(1)
        favoured = links + torch.eye(count).to(links) + fragment * heads[:, None] * rest
        if (favoured.argmax(1) != stay).any():
            tails = best_match(favoured, 25 * WORST_LINK)
        certainty *= match_probability(links, tails, 5 * WORST_LINK)[sources[-1]]
        sources.append(tails[sources[-1]])
    origin = torch.stack(sources, 1)
    if (origin == stay[:, None]).all():
        return users, certainty
    slots = torch.arange(num_slots, device=stay.device)
    seen = map_tensors(lambda field: field[origin, slots], users.seen)
    spectra = users.spectra[origin].mean(1)
    return Users(users.indices[origin, slots], users.trust[origin, slots], seen, spectra), certainty
