"""``Receiver``: the layer, repeated on each frame until that frame has settled."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from uura_torch.errors import InputError
from uura_torch.layers.channel_model import ChannelModel
from uura_torch.layers.custom import Custom, check_custom
from uura_torch.layers.receiver import losses
from uura_torch.layers.receiver.layer import Proposal, ReceiverLayer, no_tracks
from uura_torch.layers.receiver.link import Links
from uura_torch.layers.receiver.sliding import Rows, Trail, carried
from uura_torch.layers.receiver.spectra import Modes
from uura_torch.layers.receiver.state import State
from uura_torch.layers.receiver.verify import Verified
from uura_torch.layers.receiver.window import Slot, Window
from uura_torch.model.grid import ResourceGrid, as_grid
from uura_torch.model.outer_code import OuterCode
from uura_torch.model.signals import as_sub_slots
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.support.checks import as_count, as_integers, as_slot_power, check_slot_power
from uura_torch.support.tracing import has_no_values

STEPS = ("gradient_step", "soft_threshold")
"""The paper's steps that a receiver has, and that ``custom`` can replace."""
LONGEST, HOP = 12, 6
"""A longer frame is decoded in windows of this many sub-slots, which start so many apart."""
_NOTHING_LEFT = 0.6
"""A frame has settled once fewer sent codewords are expected unexplained. The first layer cannot
tell, since strong users hide weak ones until they are cancelled."""
_PROGRESS, _PATIENCE = 0.25, 3
"""It has also settled after so many layers in a row that each add less of a message."""
_SETBACK = 2.0
"""If the last layer is worse than the best by so many messages, the best is given again."""

Start = Callable[[Window, Modes], Tensor]
"""Another detector's γ, ``[L, 2^J]``, for the layers to start from in place of zero."""


@dataclass(frozen=True)
class ReceiverArchitecture:
    """The size of a :class:`Receiver`."""

    width: int = 80
    """Of the network that scores the links."""
    depth: int = 40
    """The most layers. They share their weights, so a call may ask for any other number."""

    def __post_init__(self) -> None:
        as_count("receiver.width", self.width, 1, 1024)
        as_count("receiver.depth", self.depth, 1, 1024)


class Messages(NamedTuple):
    """The rows of each frame of a batch, the likeliest first. Idle rows are all -1."""

    indices: Tensor
    """``[B, P, L]``, and -1 where a row has no codeword."""
    confidence: Tensor
    """``[B, P]``: the probability that the whole row is right."""
    gains: Tensor
    """``[B, P]``, in noise units and for the codebook's columns as given."""
    depth: Tensor
    """``[B]``: the layers that each frame took."""


class Stage(NamedTuple):
    """One layer's work on one window."""

    window: Window
    before: State
    proposal: Proposal
    links: Links
    state: State
    verified: Verified | None = None


def with_truth(stages: Iterable[tuple[int, Stage]], sent: Tensor) -> Iterator[tuple[Stage, Tensor]]:
    """Each stage with the codewords that were ``sent [K, L]`` in its window."""
    return ((stage, sent[:, first : first + len(stage.window.y)]) for first, stage in stages)


def _found(state: State) -> float:
    """How many messages the tracks are worth, counting pieces of one by their likely links."""
    tracks = state.tracks
    linked = tracks.probability.detach()[:, 1:] * tracks.present[:, :-1]
    return float(linked.sum() / max(linked.shape[1], 1) + tracks.confidence.detach().sum()) / 2


class Receiver(nn.Module):
    """Detects and stitches whole frames, flat or on a grid, for any codebook and any M.

    ``custom`` maps ``gradient_step`` or ``soft_threshold`` to a class that takes its place.
    """

    def __init__(
        self, architecture: ReceiverArchitecture | None = None, custom: Custom | None = None
    ) -> None:
        super().__init__()
        self.architecture, custom = (
            architecture or ReceiverArchitecture(),
            check_custom(custom, STEPS),
        )
        self.layer = ReceiverLayer(self.architecture.width, custom)
        self.custom = {role: type(getattr(self.layer.detect, role)).__name__ for role in custom}

    @property
    def dtype(self) -> torch.dtype:
        """That of the weights. In double precision, all that a layer computes is double too."""
        return self.layer.detect.log_factors.dtype

    def stage(self, window: Window, state: State, effort: int, model: ChannelModel | None) -> Stage:
        """One layer, with all that it found on its way."""
        proposal = self.layer.propose(window, state, effort, model)
        links = self.layer.link(proposal.pairs)
        verified = self.layer.verified(window, proposal, links, effort)
        after = self.layer.conclude(window, proposal, links, verified)
        return Stage(window, state, proposal, links, after, verified)

    def settle(
        self, window: Window, state: State, depth: int, model: ChannelModel | None = None
    ) -> Iterator[Stage]:
        """At most ``depth`` layers from ``state``. Each one without progress raises the effort."""
        best, kept, stalls = 0.0, None, 0
        for number in range(depth):
            yield (stage := self.stage(window, state, 1 + stalls, model))
            state = stage.state
            if (found := _found(state)) >= best + _PROGRESS or not number:
                best, kept, stalls = found, stage, 0
            else:
                stalls += 1
            if stalls >= _PATIENCE or (number and state.unexplained < _NOTHING_LEFT):
                break
        if kept is not None and found < best - _SETBACK and state.unexplained >= _NOTHING_LEFT:
            yield kept

    @staticmethod
    def spans(num_slots: int) -> list[slice]:
        """The windows in which a frame is decoded."""
        last = max(num_slots - LONGEST, 0)
        return [slice(first, first + LONGEST) for first in (*range(0, last, HOP), last)]

    def stages(
        self,
        slots: Sequence[Slot],
        grid: ResourceGrid | None,
        depth: int | None = None,
        model: ChannelModel | None = None,
        start: Start | None = None,
        code: OuterCode | None = None,
    ) -> Iterator[tuple[int, Stage]]:
        """Every layer that one frame goes through, with the first sub-slot of its window.

        The layers use the messages' ``code`` if the frame fits one window.
        """
        code = code if len(slots) <= LONGEST else None
        depth = self.architecture.depth if depth is None else as_count("depth", depth, 1)
        state, before = None, 0
        for span in self.spans(len(slots)):
            window = Window.of(slots[span], grid, dtype=self.dtype, code=code)
            state = self.entered(window, state, span.start - before, start)
            for stage in self.settle(window, state, depth, model):
                yield span.start, stage
            state, before = stage.state, span.start

    def entered(
        self, window: Window, state: State | None, dropped: int, start: Start | None = None
    ) -> State:
        """The state that the layers begin with on a ``window``, given that of the one before."""
        blank = self.blank(window, start)
        return self.layer.open(window, carried(state, blank, dropped, window))

    def blank(self, window: Window, start: Start | None = None, like: State | None = None) -> State:
        """The state before anything is found, in the modes and the spectrum of ``like``."""
        blank = self.layer.blank(window)
        if like is not None:
            modes, spectrum = like.modes.like(blank.modes), like.clutter.spectrum.to(window.noise)
            clutter = blank.clutter._replace(spectrum=spectrum)
            blank = State(no_tracks(window, modes), clutter, modes, blank.wanted)
        if start is None:
            return blank
        clutter = blank.clutter._replace(gamma=start(window, blank.modes), floor=window.noise)
        return blank._replace(clutter=clutter)

    def forward(
        self,
        y: Any,
        codebook: Any,
        grid: ResourceGrid | str | None = None,
        slot_power: Any = None,
        depth: int | None = None,
        channel_model: ChannelModel | None = None,
    ) -> Messages:
        """Decode ``y [B, L, n0, M]``, in noise units. Each frame gives what it would give alone.

        With a list of codebooks, ``y`` is a list of ``[B, n0, M]``. A ``channel_model`` adds its
        forecast to the score of each link.
        """
        frames, on = _frames(y, codebook, grid, slot_power)
        unit = frames[0][0].codebook.energy.mean()
        found, depths = [], []
        for slots in frames:
            trail, count = Trail(), 0
            for first, stage in self.stages(slots, on, depth, channel_model):
                trail, count = trail.moved(first, stage.state.tracks), count + 1
            rows = trail.rows().ranked()
            found.append(rows._replace(energies=rows.energies / unit))
            depths.append(count)
        return _batched(found, depths, self.dtype)

    def loss(
        self,
        y: Any,
        codebook: Any,
        true_indices: Any,
        grid: ResourceGrid | str | None = None,
        slot_power: Any = None,
        depth: int | None = None,
    ) -> Tensor:
        """The mean loss of all layers that the frames take; ``true_indices`` is ``[B, K, L]``.

        The truth only labels what each layer proposes. The layers go on from their own choices.
        """
        frames, on = _frames(y, codebook, grid, slot_power)
        sent, terms = as_integers("true_indices", true_indices).to(frames[0][0].y.device), []
        sizes = sent.new_tensor([slot.codebook.size for slot in frames[0]])
        if sent.ndim != 3 or sent.shape[::2] != (len(frames), len(sizes)) or not sent.numel():
            raise InputError(
                f"true_indices must have shape [B, K, L] = [{len(frames)}, K, {len(sizes)}] with "
                f"at least one user, got {list(sent.shape)}"
            )
        if ((sent < 0) | (sent >= sizes)).any():
            raise InputError(f"true_indices must lie in 0..{int(sizes.max()) - 1}")
        for slots, own in zip(frames, sent, strict=True):
            for (_, _, proposal, links, *_), seen in with_truth(self.stages(slots, on, depth), own):
                lesson = losses.lesson(proposal, seen)
                term = losses.link_loss(links, lesson, len(own)) + self.layer.beams.loss(
                    *lesson.beams
                )
                terms.append(term + losses.detection_loss(proposal.residual, proposal.held, seen))
        return torch.stack(terms).mean()


def _frames(
    y: Any, codebook: Any, grid: ResourceGrid | str | None, slot_power: Any
) -> tuple[list[list[Slot]], ResourceGrid | None]:
    """The checked input, as the sub-slots of each frame."""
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


def _batched(frames: Sequence[Rows], depths: Sequence[int], dtype: torch.dtype) -> Messages:
    indices = pad_sequence([rows.indices for rows in frames], True, -1)
    confidence = pad_sequence([rows.confidence.to(dtype) for rows in frames], True)
    gains = pad_sequence([rows.gains.to(dtype) for rows in frames], True)
    return Messages(indices, confidence, gains, indices.new_tensor(depths))
