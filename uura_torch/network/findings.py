"""What the receiver or its static back end has found in a frame."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from uura_torch.errors import LoadWarning
from uura_torch.layers.state import map_tensors
from uura_torch.list_search.from_rows import Detected, Stitched, checked_messages
from uura_torch.list_search.rounds import unlike
from uura_torch.model.outer_code import OuterCode
from uura_torch.network import thresholds
from uura_torch.network.association import after_failing, verified_probability
from uura_torch.network.layer import Stage
from uura_torch.network.sliding import Rows, Trail


@dataclass(frozen=True)
class Findings:
    """All that the result and its diagnosis need."""

    trail: Trail = field(default_factory=Trail)
    gamma: tuple[Tensor, ...] = ()
    """The activity vector of each sub-slot so far, at power 1 and for columns of mean norm."""
    users: float = 0.0
    """How many users are thought to be there, found or not."""
    stage: Stage | None = None
    """The receiver's last layer."""
    overload: LoadWarning | None = None
    """The warning of a static search that gave up."""
    noise: float = 1.0
    """The variance of the noise and interference in a typical user's snapshot."""
    checked: bool = False
    """Whether the rows have been through a list search, so that only those that hold are likely."""
    refused: float = 0.0
    """How many rows then failed their checks although they seemed right."""
    bounded: bool = False
    """Whether that search stopped at its bound."""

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
        found = Findings(self.trail.moved(first, stage.state.tracks), gamma, users, stage)
        if (verified := stage.verified) is None:
            return replace(found, noise=snapshot_noise(stage))
        return replace(found, checked=True, refused=verified.refused, bounded=verified.bounded)

    def searched(self, code: OuterCode, num_antennas: int) -> "Findings":
        """These findings after a list search on all their sub-slots at once."""
        rows = self.trail.rows()
        detected = [Detected.of(gamma, self.noise, num_antennas) for gamma in self.gamma]
        found = checked_messages(code, Stitched(*rows), detected, num_antennas)
        rows = rows.where(unlike(rows.indices, found.indices))
        refused = float(rows.confidence[rows.confidence > thresholds.CLEAR_CONFIDENCE].sum())
        rows = rows._replace(probability=after_failing(rows.indices, rows.probability))
        sure = verified_probability(found.confidence, len(self.gamma))
        listed = Rows(found.indices, sure, found.gains[:, None].expand_as(sure))
        trail = Trail(latest=map_tensors(lambda *parts: torch.cat(parts), listed, rows))
        return replace(self, trail=trail, checked=True, refused=refused, bounded=found.bounded)


def snapshot_noise(stage: Stage) -> float:
    """The variance of the noise and interference in a typical snapshot of a layer."""
    nodes = stage.proposal.nodes
    noise = nodes.snapshots.variance[..., 0][nodes.indices >= 0]
    return float(noise.median() * stage.state.clutter.whitener.noise_gain) if len(noise) else 1.0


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
