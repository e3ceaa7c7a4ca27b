"""``Receiver``: the layer, repeated on each frame until that frame has settled."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from uura_torch.errors import InputError
from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.outer_code import OuterCode
from uura_torch.network import losses, stopping, thresholds
from uura_torch.network.checked_input import as_frames, as_truth
from uura_torch.network.features import catalogue
from uura_torch.network.features.feature_set import FeatureSet
from uura_torch.network.layer import ReceiverLayer, Stage
from uura_torch.network.observe import continued
from uura_torch.network.parts import FEATURES, Parts, check_parts
from uura_torch.network.sliding import Rows, Trail, carried
from uura_torch.network.spectra import Modes
from uura_torch.network.state import State
from uura_torch.network.thresholds import Shortcuts
from uura_torch.network.tracks import no_tracks
from uura_torch.network.transfer import fit_shipped_weights, own_parts, transferred_weights
from uura_torch.network.window import Slot, Window
from uura_torch.support.checks import as_count
from uura_torch.support.modes import own_precision
from uura_torch.support.tracing import traced

Start = Callable[[Window, Modes], Tensor]
"""Another detector's γ, ``[L, 2^J]``, for the layers to start from in place of zero."""


@dataclass(frozen=True)
class ReceiverArchitecture:
    """The size of a :class:`Receiver`, and the features of its link."""

    width: int = 80
    """Of the network that scores the links."""
    depth: int = 40
    """The most layers. They share their weights, so a call may ask for any other number."""
    features: list[str] | None = field(default=None, hash=False)
    """The names of the built-in features to use; None is all of them."""
    without: list[str] | None = field(default=None, hash=False)
    """Names or patterns such as ``bridge_*``, of features to leave out."""
    opening_steps: int | None = None
    """The proximal steps on a sub-slot that no layer has seen; None is 5."""
    detection_steps: int | None = None
    """The proximal steps in each layer; None is 2."""

    def __post_init__(self) -> None:
        as_count("receiver.width", self.width, 1, 1024)
        as_count("receiver.depth", self.depth, 1, 1024)
        for name in ("opening_steps", "detection_steps"):
            if (count := getattr(self, name)) is not None:
                as_count(f"receiver.{name}", count, 1, 1024)
        for name in ("features", "without"):
            given = getattr(self, name) or []
            if not isinstance(given, list | tuple) or not all(isinstance(x, str) for x in given):
                raise InputError(f"receiver.{name} must be a list of names, got {given!r}")

    @property
    def steps(self) -> tuple[int, int]:
        """The proximal steps of the opening, and those of a layer."""
        return self.opening_steps or 5, self.detection_steps or 2

    def with_steps(self, opening: int, detection: int) -> "ReceiverArchitecture":
        """This architecture, with these numbers of proximal steps where it gives none."""
        return replace(
            self,
            opening_steps=self.opening_steps or opening,
            detection_steps=self.detection_steps or detection,
        )

    def completed_by(self, other: "Receiver") -> "ReceiverArchitecture":
        """This architecture, with the features and the steps of ``other`` where it gives none."""
        built_in = [name for name in other.feature_names if name in catalogue.NAMES]
        features = built_in if self.features is None else self.features
        return replace(self.with_steps(*other.architecture.steps), features=features)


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


def with_truth(stages: Iterable[tuple[int, Stage]], sent: Tensor) -> Iterator[tuple[Stage, Tensor]]:
    """Each stage with the codewords that were ``sent [K, L]`` in its window."""
    return ((stage, sent[:, first : first + len(stage.window.y)]) for first, stage in stages)


class Receiver(nn.Module):
    """Detects and stitches whole frames, flat or on a grid, for any codebook and any M.

    ``custom`` puts classes of your own in place of the steps ``link``, ``detect``, ``observe``,
    ``beams``, ``verify`` and ``smooth``, or of the detection's ``gradient_step`` and
    ``soft_threshold``. Under ``features`` it lists functions that the link gets as further inputs.
    ``shortcuts`` is an attribute too, and is not stored with the weights.
    """

    _frozen_by_loading = False

    def __init__(
        self,
        architecture: ReceiverArchitecture | None = None,
        custom: Parts | None = None,
        shortcuts: Shortcuts | None = None,
    ) -> None:
        super().__init__()
        self.architecture = form = architecture or ReceiverArchitecture()
        self.shortcuts, custom = shortcuts or Shortcuts(), check_parts(custom)
        features = FeatureSet(form.features, form.without or (), custom.get(FEATURES, ()))
        self.layer = ReceiverLayer(form.width, features, custom, form.steps)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The features that the link is given. Those of a node begin with ``node.``."""
        return self.layer.features.names

    @property
    def custom(self) -> dict[str, Any]:
        """The names of the classes and the features of your own that the receiver has now."""
        return own_parts(self.layer)

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the weights. If it is double, so is all that a layer computes."""
        return self.layer.detect.log_factors.dtype

    def start_from(self, other: "Receiver") -> Self:
        """Copy the weights of ``other``, which may have other features or parts.

        A feature that it lacks starts without influence, and a part's further weights stay. Unless
        this architecture states its numbers of proximal steps, it takes those of ``other``.
        """
        if other.architecture.width != self.architecture.width:
            raise InputError(
                f"a receiver of width {other.architecture.width} does not fit one of width "
                f"{self.architecture.width}"
            )
        self._take_steps(other.architecture.steps)
        self.layer.load_state_dict(transferred_weights(other.layer, self.layer))
        return self

    def _take_steps(self, counts: Sequence[int]) -> None:
        """Take these numbers of proximal steps, unless the architecture states its own."""
        if tuple(counts) == self.architecture.steps:
            return
        self.architecture = self.architecture.with_steps(*counts)
        detections = self.layer.opening, self.layer.detect
        for detect, count in zip(detections, self.architecture.steps, strict=True):
            if len(detect.log_factors) != count:
                detect.log_factors.data = detect.log_factors.new_zeros(count, 2)

    def _load_from_state_dict(self, weights: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Let ``load_state_dict`` take the shipped weights of any release."""
        fit_shipped_weights(weights, f"{prefix}layer.", self.layer.features)
        steps = [weights.get(f"{prefix}layer.{x}.log_factors") for x in ("opening", "detect")]
        if len(counts := [len(each) for each in steps if each is not None]) == len(steps):
            self._take_steps(counts)
        super()._load_from_state_dict(weights, prefix, *rest)

    def frozen_until_trained(self) -> Self:
        """Decode without gradients for the weights, until ``train()`` or ``loss`` is called."""
        self.requires_grad_(False).eval()._frozen_by_loading = True
        return self

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """As for any module. This choice holds, also for a receiver that was loaded."""
        self._frozen_by_loading = False
        return super().requires_grad_(requires_grad)

    def train(self, mode: bool = True) -> Self:
        """As for any module. It also thaws the weights of a receiver that was loaded."""
        if mode and self._frozen_by_loading:
            self.requires_grad_()
        return super().train(mode)

    def window(
        self,
        slots: Sequence[Slot],
        grid: ResourceGrid | None,
        turnover: float = 0.0,
        code: OuterCode | None = None,
    ) -> Window:
        """These ``slots`` as a layer sees them, with this receiver's precision and shortcuts."""
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"a Receiver's weights must be float32 or float64, not {self.dtype}: call .float() "
                "on it. It may still run under autocast"
            )
        return Window.of(slots, grid, turnover, self.dtype, code, self.shortcuts)

    def settle(
        self, window: Window, state: State, depth: int, model: ChannelModel | None = None
    ) -> Iterator[Stage]:
        """At most ``depth`` layers from ``state``. Each one without progress raises the effort."""
        best, best_stage, stalls = 0.0, None, 0
        knows_users = len(state.tracks.indices) > 0
        for number in range(depth):
            yield (stage := self.layer(window, state, 1 + stalls, model))
            state, progress = stage.state, stopping.progress_of(stage.state)
            if progress >= best + thresholds.LEAST_PROGRESS or not number:
                best, best_stage, stalls = progress, stage, 0
            else:
                stalls += 1
            is_done = stopping.is_explained(window, state)
            if not window.shortcuts.early_exit:
                stalls %= thresholds.RELINKING_EFFORT
            elif stalls >= stopping.patience(window, state) or (
                is_done and (number or knows_users or stopping.hides_nobody(window, state))
            ):
                break
        if best_stage is not None and progress < best - thresholds.SETBACK and not is_done:
            yield best_stage

    @staticmethod
    def spans(num_slots: int) -> list[slice]:
        """The windows in which a frame of ``num_slots`` sub-slots is decoded."""
        last = max(num_slots - thresholds.LONGEST_WINDOW, 0)
        firsts = *range(0, last, thresholds.WINDOW_HOP), last
        return [slice(first, first + thresholds.LONGEST_WINDOW) for first in firsts]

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
        code = code if len(slots) <= thresholds.LONGEST_WINDOW else None
        depth = self.architecture.depth if depth is None else as_count("depth", depth, 1)
        state, before = None, 0
        for span in self.spans(len(slots)):
            window = self.window(slots[span], grid, code=code)
            state = self.entered(window, state, span.start - before, start)
            for stage in self.settle(window, state, depth, model):
                yield span.start, stage
            state, before = stage.state, span.start

    def entered(
        self, window: Window, state: State | None, dropped: int, start: Start | None = None
    ) -> State:
        """The state that the layers begin with on a ``window``, given that of the one before.

        That window began ``dropped`` sub-slots earlier. Only the new sub-slots need an opening,
        which starts from the others' spectrum.
        """
        if state is None:
            return self.layer.open(window, self.blank(window, start))
        newest = window.newest(len(window.y) + dropped - len(state.clutter.floor))
        blank = self.blank(newest, start, state)
        clutter, residual, _ = self.layer.opening(newest, blank)
        state = carried(state, blank._replace(clutter=clutter), dropped, window)
        if len(newest.y) == 1:
            state = continued(newest, state, clutter.whitener, residual)
        if window.y.shape[1] == newest.y.shape[1]:
            return state
        # Only flat sub-slots differ in length, and their one mode is as long as the longest.
        return state._replace(modes=self.blank(window).modes)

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

    @own_precision()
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
        frames, on = as_frames(y, codebook, grid, slot_power)
        unit = frames[0][0].codebook.energy.mean()
        by_frame, depths = [], []
        for slots in frames:
            trail, count = Trail(), 0
            for first, stage in self.stages(slots, on, depth, channel_model):
                trail, count = trail.moved(first, stage.state.tracks), count + 1
            rows = trail.rows().ranked()
            by_frame.append(rows._replace(energies=rows.energies / unit))
            depths.append(count)
        return _batched(by_frame, depths, self.dtype)

    @own_precision()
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
        frames, on = as_frames(y, codebook, grid, slot_power)
        if self._frozen_by_loading and torch.is_grad_enabled() and not traced():
            self.requires_grad_()
        terms = []
        for slots, sent in zip(frames, as_truth(true_indices, frames), strict=True):
            for stage, in_window in with_truth(self.stages(slots, on, depth), sent):
                terms.append(self.stage_loss(stage, in_window))
        return torch.stack(terms).mean()

    def stage_loss(self, stage: Stage, sent: Tensor) -> Tensor:
        """The loss of one layer's links, beams and detection, given what was ``sent [K, L]``."""
        proposal, example = stage.proposal, losses.labelled(stage.proposal, sent)
        total = losses.link_loss(stage.links, example, len(sent)) + self.layer.beams.loss(
            *example.beams
        )
        return total + losses.detection_loss(proposal.residual, proposal.held, sent)


def _batched(frames: Sequence[Rows], depths: Sequence[int], dtype: torch.dtype) -> Messages:
    """The rows of each frame, padded to one batch."""
    indices = pad_sequence([rows.indices for rows in frames], True, -1)
    confidence = pad_sequence([rows.confidence.to(dtype) for rows in frames], True)
    gains = pad_sequence([rows.gains.to(dtype) for rows in frames], True)
    return Messages(indices, confidence, gains, indices.new_tensor(depths))
