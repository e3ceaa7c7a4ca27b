"""The list search behind a decoder that takes one sub-slot at a time, such as the paper's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot
from uura_torch.detectors.counting import significance
from uura_torch.diagnostics.packets import search_bounded, wrong_packet
from uura_torch.diagnostics.separation import too_close
from uura_torch.errors import StitchingWarning, UuraWarning
from uura_torch.list_search.from_rows import Checked, Detected, Stitched, checked_messages
from uura_torch.list_search.graph import stands_out
from uura_torch.model.messages import ERASED, agreements
from uura_torch.model.packet import Packet

_CLEAR = 0.9
_LOST = 0.18
"""The share of the users from whose loss on a frame warns."""


class CheckedState(NamedTuple):
    """The decoder's own state, and the codewords that each sub-slot showed."""

    inner: Any
    detected: tuple[Detected, ...]
    num_antennas: int


def _detected(slot: SubSlot, report: Report) -> Detected:
    gamma, power, count = report.gamma, slot.codeword_power(), slot.y.shape[-1]
    ratios = significance(gamma, slot.observation()) - 1
    clear = stands_out(ratios, count) > 0.5
    noise = (gamma / power / ratios)[clear].median() if clear.any() else 1 / slot.power
    return Detected.of(gamma / power, float(noise), count)


def _without_doubts(estimate: Estimate) -> Estimate:
    """Users who are too close for the decoder alone may still be stitched by their checks."""
    notices = tuple(x for x in estimate.notices if not isinstance(x, StitchingWarning))
    return estimate._replace(notices=notices)


class CheckedDecoder(Decoder[CheckedState]):
    """``decoder`` for messages that are packets. It streams as before, and then stitches anew.

    Behind a decoder that stitches by gain, the search scores by the paper's distance alone. Behind
    any other it also follows that decoder's rows.
    """

    def __init__(self, decoder: Decoder[Any], packet: Packet) -> None:
        super().__init__(decoder.num_active)
        self.decoder, self.packet, self.batches = decoder, packet, decoder.batches

    def step(self, state: CheckedState | None, slot: SubSlot) -> tuple[CheckedState, Report | None]:
        return self.step_together([state], [slot])[0]

    def step_together(
        self, states: Sequence[CheckedState | None], slots: Sequence[SubSlot]
    ) -> Sequence[tuple[CheckedState, Report | None]]:
        steps = self.decoder.step_together([state and state.inner for state in states], slots)
        found = []
        for state, slot, (inner, report) in zip(states, slots, steps, strict=True):
            assert report is not None
            detected = (*(state.detected if state else ()), _detected(slot, report))
            found.append((CheckedState(inner, detected, slot.y.shape[-1]), report))
        return found

    def read(self, state: CheckedState) -> Estimate:
        return _without_doubts(self.decoder.read(state.inner))

    def _notices(self, state: CheckedState, own: Estimate, found: Checked) -> list[UuraWarning]:
        count, clear = len(found.indices), float(own.confidence[own.confidence > _CLEAR].sum())
        if not count and (fault := wrong_packet(self.packet, own.indices, clear)):
            return [fault]
        shown = [stands_out(x.gains / x.noise, state.num_antennas).sum() for x in state.detected]
        users = self.num_active or float(torch.stack(shown).median())
        foreign = own.confidence * (2 * agreements(own.indices, found.indices) <= len(shown)).all(1)
        lost = users - count - float(foreign[foreign > _CLEAR].sum())
        notices: list[UuraWarning] = [search_bounded()] * found.bounded
        return notices + [too_close(count, users)] * (lost > max(_LOST * users, 0.95))

    def finish(self, state: CheckedState) -> Estimate:
        own, num_slots = _without_doubts(self.decoder.finish(state.inner)), len(state.detected)
        followed = slice(0 if self.decoder.by_gain else None)
        present = own.indices[followed] != ERASED
        rows = Stitched(
            own.indices[followed],
            own.confidence[followed, None].clamp(min=0.01) ** (1 / num_slots) * present,
            own.gains[followed, None] * present,
        )
        code = self.packet.code(num_slots)
        found = checked_messages(code, rows, state.detected, state.num_antennas)
        # A class that no message begins like stays in the result, as a row that is not whole.
        left = ~torch.isin(own.indices[:, 0], found.indices[:, 0])
        left &= (2 * agreements(own.indices, found.indices) <= num_slots).all(1)
        erased = own.indices[left]
        erased[:, -1] = ERASED
        order = found.gains.argsort(descending=True)
        fields = (
            torch.cat([found.indices[order], erased]),
            torch.cat([found.gains[order], own.gains[left]]),
            torch.cat([found.confidence[order], 0 * own.confidence[left]]),
        )
        indices, gains, confidence = (field[: self.num_active] for field in fields)
        return Estimate(
            indices, gains, confidence, (*own.notices, *self._notices(state, own, found))
        )
