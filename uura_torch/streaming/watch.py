"""Why an endless stream loses messages. It is judged on the tracks that have ended lately."""

from collections import Counter

import torch

from uura_torch.diagnostics.frame import model_misfit
from uura_torch.diagnostics.packets import wrong_packet
from uura_torch.diagnostics.separation import too_close
from uura_torch.errors import ModelWarning
from uura_torch.model.packet import Packet
from uura_torch.network.sliding import Rows
from uura_torch.streaming.slider import LAG, WINDOW, Slider
from uura_torch.support.notices import notify

_ENOUGH, _FEWEST = 24, 3
"""A verdict takes so many messages' worth of codewords; at the end of a stream, so many."""
_LOST = 0.25


class Watch:
    """Counts what a listener hears and what it delivers, and warns if they differ too much."""

    def __init__(self, length: int, packet: Packet | None = None) -> None:
        self.length, self.packet, self.delivered = length, packet, 0
        self.refused: list[tuple[int, ...]] = []
        """The clear messages that failed their checks since the last verdict."""
        self._heard, self._runs, self._ever_delivered = 0.0, Counter[int](), False
        self._troubled = self._explained = False

    def _count(self, rows: Rows) -> None:
        """Pieces count once they have ended, or else messages on their way would seem lost."""
        if rows.indices.shape[1] <= LAG:
            return
        likely = rows.probability[:, : 1 - LAG] > 0.5
        ended = likely[:, -2] & ~likely[:, -1]
        runs = likely[ended, :-1].flip(1).cumprod(1).sum(1)
        runs = runs[runs >= min(2, self.length)]
        self._heard += float(runs.clamp(max=self.length).sum()) / self.length
        self._runs.update(runs.clamp(max=self.length + 1).tolist())

    def observe(self, slider: Slider, rows: Rows) -> None:
        """Take in the ``rows`` after a push that was not idle, and warn if it is time to."""
        self._count(rows)
        if self._heard >= _ENOUGH:
            self._judge()
        if slider.stage and not self._explained and slider.count % (2 * WINDOW) == WINDOW:
            settled = len(slider.slots) - LAG + 1
            if len(slider.slots) == WINDOW:
                cause = model_misfit(slider.stage, slider.slots, self._troubled, slice(settled))
                self._explained = cause is not None
                notify(cause)

    def conclude(self) -> None:
        """Give the last verdict, at the end of the stream."""
        if max(self._heard, len(self.refused)) >= _FEWEST:
            self._judge()

    def _judge(self) -> None:
        heard, whole = self._heard, self.delivered + len(self.refused)
        self._ever_delivered |= self.delivered > 0
        usual, count = (self._runs.most_common(1) or [(0, 0)])[0]
        lost = heard - whole > max(_LOST * heard, _FEWEST - 1)
        if lost and usual != self.length and count > 0.7 * self._runs.total():
            seen = f"over {self.length}" if usual > self.length else usual
            notify(
                ModelWarning(
                    f"most devices send for {seen} sub-slots, but a message is taken to have "
                    f"{self.length}: check message_slots (--num-slots)"
                )
            )
        elif self.packet and len(self.refused) >= _FEWEST and not self._ever_delivered:
            notify(wrong_packet(self.packet, torch.tensor(self.refused), len(self.refused)))
        elif lost and self._troubled and not self._explained:
            notify(too_close(whole, heard))
        self._troubled = lost
        self._heard, self.delivered, self.refused, self._runs = 0.0, 0, [], Counter()
