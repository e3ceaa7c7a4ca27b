"""The settings that a checkpoint was trained on. Fine-tuning rehearses them, lest it forget."""

from importlib.util import find_spec
from typing import Any, NamedTuple

from uura_torch.errors import InputError
from uura_torch.io.checkpoint import stored_config
from uura_torch.io.config import build
from uura_torch.simulation import Scenario
from uura_torch.training.config import TrainConfig
from uura_torch.training.sources import ChannelSource

_SHIPPED, _FIRST_STAGE = "receiver", "receiver_first_stage"


class Originals(NamedTuple):
    """Where a fine-tuning gets the frames that it rehearses."""

    source: ChannelSource
    components: list[dict[str, Any]]
    """The changes to that source's scenario."""
    num_frames: int
    """Of each batch."""


def _recipe(name: str) -> dict[str, Any]:
    """The config that first trained the checkpoint ``name``, if it drew simulated channels."""
    stored = stored_config(name)
    if stored.get("init") == _SHIPPED:
        stored = stored_config(_SHIPPED)
    simulated = "scenario" in stored and not stored.get("channels")
    # The shipped receiver's second stage drew from all settings of its first.
    return stored if simulated and stored.get("init") in (None, _FIRST_STAGE) else {}


def originals_of(config: TrainConfig) -> Originals | None:
    """What a run rehearses; None if it starts afresh, or goes on with the same settings."""
    if not config.is_fine_tuning or config.init is None or config.original_frames == 0:
        return None
    if not (recipe := _recipe(config.init)):
        if config.original_frames:
            raise InputError(
                f"init={config.init} does not record simulated settings that could be rehearsed: "
                "leave out original_frames"
            )
        return None
    scenario, components = build(Scenario, recipe["scenario"]), recipe.get("mixture") or [{}]
    if (scenario, components, None) == (config.scenario, config.components(), config.channels):
        return None
    if find_spec("sionna") is None:
        components = [
            x for x in components if x.get("channel", scenario.channel) not in ("uma", "umi")
        ]
    source = ChannelSource(TrainConfig(scenario=scenario, receiver=config.receiver, batch_size=1))
    count = config.original_frames or config.batch_size * len(config.components())
    return Originals(source, components, count) if components else None
