"""The LightningModule of the ``Receiver``: it learns from the states that it reaches."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from uura_torch.evaluation.references.tracking_genie import genie_messages
from uura_torch.forecasting.channel_model import ChannelModel
from uura_torch.io.checkpoint import as_checkpoint
from uura_torch.model.messages import score
from uura_torch.network import losses, thresholds
from uura_torch.network.layer import Stage
from uura_torch.network.parts import Parts
from uura_torch.network.receiver import Receiver, ReceiverArchitecture, with_truth
from uura_torch.network.sliding import Trail
from uura_torch.network.window import Slot
from uura_torch.simulation import generator_for
from uura_torch.streaming.slider import Slider
from uura_torch.support.devices import on_device
from uura_torch.training.base import TrainingModule, cosine_rate
from uura_torch.training.config import TrainConfig
from uura_torch.training.crossings import crossed
from uura_torch.training.data import Group

_DEPTHS = (3, 6, 11)
"""Frames are cut short at these in turn, since the late layers of a hopeless one teach little."""
_CROSSED = (0, 0.1, 0, 0.3)
"""The shares of the tracks that half of a frame's layers cross on purpose, in turn."""
_HOPS = (1, 2, 1, 4, 1)
"""A stream moves on by so many sub-slots a layer, in turn."""
_DETECTED, _WITH_MODEL, _STREAMED = 7, 11, 13
"""Every so many frames also train the detection, get a channel model's evidence, and are
streamed."""
_DETECTION_RATE = 10
"""The detection's few parameters get one update a step, at this many times the rate."""
_TOGETHER, _LARGEST_GRADIENT = 2, 20.0
"""The examples of one update, and the norm at which their gradient is clipped."""
SHOWN_LAYERS = 12
"""Validation stops after so many layers."""
SETTINGS = {"own": False, "original": True}
"""The two kinds of frames in a fine-tuning, and whether they are those that it rehearses."""


class Measured(NamedTuple):
    """One frame of a validation."""

    by_layer: list[float]
    """P_e after each layer."""
    genie: float
    messages: int
    is_original: bool

    @property
    def p_e(self) -> float:
        """After the last layer."""
        return self.by_layer[-1]


def _compact(example: losses.Example) -> losses.Example:
    """The ``example`` with its features in half precision, so that more fit into memory."""
    pairs = example.pairs
    pairs = pairs._replace(features=pairs.features.half(), nodes=pairs.nodes.half())
    return example._replace(pairs=pairs)


class ReceiverModule(TrainingModule):
    """Trains ``self.receiver``. A batch is a list of :class:`Group`.

    A layer costs several times as much as an update of its small networks. So each step decodes its
    frames once, labels what every layer proposed, and then replays such examples.
    """

    def __init__(
        self,
        config: TrainConfig,
        custom: Parts | None = None,
        architecture: ReceiverArchitecture | None = None,
    ) -> None:
        super().__init__(config)
        self.receiver = Receiver(architecture or config.receiver, custom)
        self.automatic_optimization = False
        self.measured: list[Measured] = []
        """The frames of the last validation or test."""
        self._memory: deque[losses.Example] = deque(maxlen=config.memory)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam for the detection, and SOAP for the link and the beams.

        Many features nearly repeat each other, and SOAP's preconditioner undoes that.
        """
        layer = self.receiver.layer
        networks = [*layer.link.parameters(), *layer.beams.parameters()]
        soap = SOAP(networks, betas=(0.93, 0.99), weight_decay=0.005, precondition_frequency=30)
        others = [self._other_steps()] * bool(self._other_weights())
        return [self.adam(layer.opening, layer.detect, *others), soap]

    def _other_steps(self) -> nn.Module:
        """The steps that no stored example reaches. Ours have no weights, but a user's may."""
        layer = self.receiver.layer
        return nn.ModuleList([layer.observe, layer.verify, layer.smooth])

    def _other_weights(self) -> list[nn.Parameter]:
        return [weight for weight in self._other_steps().parameters() if weight.requires_grad]

    def _train_other_steps(self, stage: Stage, sent: Tensor) -> None:
        """Leave on those steps the gradient of two whole layers, starting where ``stage`` did."""
        first = self.receiver.layer(stage.window, stage.before)
        both = first, self.receiver.layer(stage.window, first.state)
        loss = torch.stack([self.receiver.stage_loss(each, sent) for each in both]).sum()
        torch.autograd.backward(loss, inputs=self._other_weights())

    def _rate(self) -> float:
        return self.config.learning_rate * cosine_rate(self.global_step, self.config.steps)

    def rates(self) -> list[float]:
        return [_DETECTION_RATE * self._rate()] * 2 + [self._rate()] * bool(self._other_weights())

    def _channel_model(self, number: int) -> ChannelModel | None:
        """The shipped channel model, so that the receiver learns what such a score is worth."""
        model = as_checkpoint("channel_model").channel_model if number % _WITH_MODEL == 0 else None
        return model and on_device(model, self.device)

    def _detection_loss(self, stages: Sequence[tuple[Stage, Tensor]]) -> Tensor:
        """The detection's loss in a frame's first layer, with its opening, and in its second."""
        layer, terms = self.receiver.layer, []
        for number, ((window, state, *_), sent) in enumerate(stages[:2]):
            state = state if number else layer.open(window, layer.blank(window))
            terms.append(
                losses.detection_loss(layer.detect(window, state)[1], state.tracks.indices, sent)
            )
        return torch.stack(terms).sum()

    def _stages(self, slots: list[Slot], group: Group, number: int) -> Iterator[tuple[int, Stage]]:
        """The layers that frame ``number`` goes through, as a stream or as a whole frame.

        Arrivals that fit one window are decoded as a frame, whose users are then late.
        """
        model = self._channel_model(number)
        if (
            group.turnover and len(slots) > thresholds.LONGEST_WINDOW
        ) or number % _STREAMED == _STREAMED - 1:
            slider = Slider(self.receiver, group.grid, group.turnover, model)
            hop = _HOPS[number % len(_HOPS)]
            for first in range(0, len(slots), hop):
                slider = slider.pushed(*slots[first : first + hop])
                assert slider.stage is not None
                yield slider.first, slider.stage
        else:
            depth = min(_DEPTHS[number % len(_DEPTHS)], self.receiver.architecture.depth)
            yield from self.receiver.stages(slots, group.grid, depth, model, code=group.code)

    def _visit(
        self, slots: list[Slot], group: Group, sent: Tensor, number: int, generator: torch.Generator
    ) -> list[losses.Example]:
        """Decode one frame. The detection's gradient is left on its parameters."""
        cross = partial(crossed, share=_CROSSED[number % len(_CROSSED)], generator=generator)
        hook = self.receiver.layer.link.register_forward_hook(
            lambda _, given, links: (
                cross(links, *given) if torch.rand((), generator=generator) < 0.5 else None
            )
        )
        with torch.no_grad(), hook:
            stages = list(with_truth(self._stages(slots, group, number), sent))
            examples = [_compact(losses.labelled(stage.proposal, own)) for stage, own in stages]
        if self._other_weights():
            self._train_other_steps(*stages[0])
        if number % _DETECTED == 0:
            (loss := self._detection_loss(stages)).backward()
            self.log("loss/detection", loss.detach().to(self.dtype), batch_size=1)
        return examples

    def _replay(
        self, examples: Sequence[losses.Example], optimizer: torch.optim.Optimizer
    ) -> list[Tensor]:
        """One update of the link and the beams on ``examples``. Gives each one's two losses."""
        layer, terms = self.receiver.layer, []
        optimizer.zero_grad()
        for example in examples:
            # The count of unseen users is too noisy a label to shape the nodes that it reads.
            with layer.link.count.register_forward_pre_hook(lambda _, given: given[0].detach()):
                links = losses.link_loss(layer.link(example.pairs), example).float()
            beams = layer.beams.loss(*example.beams)
            (links + beams).backward()
            terms.append(torch.stack([links, beams]).detach())
        parts = layer.link, layer.beams
        norms = [torch.nn.utils.clip_grad_norm_(x.parameters(), _LARGEST_GRADIENT) for x in parts]
        if torch.stack(norms).isfinite().all():
            optimizer.step()
        return terms

    def training_step(self, batch: list[Group], batch_index: int) -> None:
        optimizers: Any = self.optimizers()
        # Lightning counts the detection's step. The replays use their optimiser itself.
        counted, soap = optimizers[0], optimizers[1].optimizer
        counted.zero_grad()
        frames = [(slots, group, sent) for group in batch for slots, sent in group.frames()]
        # The stride lets every entry of the mixture meet every depth and every extra in turn.
        periods = len(_DEPTHS), len(_CROSSED), len(_HOPS), _DETECTED, _WITH_MODEL, _STREAMED
        numbered = enumerate(frames, self.global_step * (math.prod(periods) + 1))
        generator = generator_for("training", self.config.seed, self.global_step)
        fresh = [x for n, frame in numbered for x in self._visit(*frame, n, generator)]
        known = [*self._memory, *fresh]
        self._memory.extend(fresh)
        count = len(fresh) * (self.config.rehearsals - 1)
        again = [known[n] for n in torch.randint(len(known), (count,), generator=generator)]
        examples, first_sight = [*fresh, *again], []
        soap.param_groups[0]["lr"] = self._rate()
        for part in torch.randperm(len(examples), generator=generator).split(_TOGETHER):
            terms = self._replay([examples[n] for n in part], soap)
            first_sight += [x for n, x in zip(part, terms, strict=True) if n < len(fresh)]
        soap.zero_grad()
        counted.step()
        for parameter in self.parameters() if self.trainer.world_size > 1 else ():
            parameter.data = self.trainer.strategy.reduce(parameter.data)
        links, beams = torch.stack(first_sight).nanmean(0)
        self.log_dict({"loss/links": links, "loss/beams": beams}, batch_size=1)

    def on_evaluation_start(self) -> None:
        self.measured = []

    def measure(self, stage: str, batch: list[Group], batch_index: int) -> None:
        depth = min(SHOWN_LAYERS, self.receiver.architecture.depth)
        # Only whole frames have the P_e that is shown.
        for group in (each for each in batch if not each.turnover):
            for slots, sent in group.frames():
                trail, errors = Trail(), []
                for first, done in self.receiver.stages(slots, group.grid, depth, code=group.code):
                    trail = trail.moved(first, done.state.tracks)
                    rows = trail.rows()
                    listed = rows.indices[rows.confidence > 0.5]
                    errors.append(score(listed, sent[:, : listed.shape[1]]).p_e)
                genie = score(genie_messages(self.receiver, slots, group.grid, sent, listed), sent)
                self.measured.append(Measured(errors, genie.p_e, len(sent), group.is_original))

    @property
    def errors_by_layer(self) -> list[float]:
        """P_e after each of the first layers, in the last validation."""
        return [
            fmean(frame.by_layer[: depth + 1][-1] for frame in self.measured)
            for depth in range(SHOWN_LAYERS if self.measured else 0)
        ]

    def figures(self) -> dict[str, float]:
        if not (frames := self.measured):
            return {}
        found = {
            "p_e": fmean(frame.p_e for frame in frames),
            "p_e_genie": fmean(frame.genie for frame in frames),
            "layers": fmean(len(frame.by_layer) for frame in frames),
        }
        if len({frame.is_original for frame in frames}) > 1:
            for name, is_original in SETTINGS.items():
                found[f"p_e_{name}"] = fmean(x.p_e for x in frames if x.is_original == is_original)
        return found
