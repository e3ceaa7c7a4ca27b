"""What the receiver or its static back end has found in a frame."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from uura_torch.errors import LoadWarning
from uura_torch.layers.receiver.network import Stage
from uura_torch.layers.receiver.sliding import Rows, Trail


@dataclass(frozen=True)
class Findings:
    """All that the result and its diagnosis need."""

    trail: Trail = field(default_factory=Trail)
    gamma: tuple[Tensor, ...] = ()
    """The activity vector of each sub-slot so far, at power 1 and for columns of mean norm."""
    users: float = 0.0
    """How many are thought to be there, found or not."""
    stage: Stage | None = None
    """The receiver's last layer."""
    overload: LoadWarning | None = None
    """From a static search that gave up."""

    @property
    def rows(self) -> Rows:
        """The messages and their pieces, the likeliest first."""
        return self.trail.rows().ranked()

    @property
    def recovered(self) -> float:
        """How many of the listed messages are expected to be right."""
        confidence = self.rows.confidence
        return float(confidence[confidence >= 0.5].sum())

    def after(self, first: int, stage: Stage) -> "Findings":
        """These findings once the window that starts at sub-slot ``first`` has been decoded."""
        users = max(stage.state.users, self.users if first else 0)
        gamma = (*self.gamma[:first], *window_activity(stage))
        return Findings(self.trail.moved(first, stage.state.tracks), gamma, users, stage)


def window_activity(stage: Stage) -> tuple[Tensor, ...]:
    """The activity vector of each sub-slot of a layer's window: the tracks' and the clutter's."""
    tracks, clutter = stage.state.tracks, stage.state.clutter
    gamma = (clutter.gamma * clutter.whitener.noise_gain).scatter_add(
        1, tracks.indices.T.clamp(min=0), tracks.energies.T.clamp(min=0)
    )
    return tuple(row[: book.size] for row, book in zip(gamma, stage.window.codebooks, strict=True))


def activity(rows: Rows, sizes: list[int]) -> tuple[Tensor, ...]:
    """The activity vectors of ``rows`` alone, for codebooks of these ``sizes``."""
    columns = zip(sizes, rows.indices.T, (rows.energies * (rows.indices >= 0)).T, strict=True)
    return tuple(
        torch.zeros(size).to(gains).index_add(0, indices.clamp(min=0), gains.clamp(min=0))
        for size, indices, gains in columns
    )
