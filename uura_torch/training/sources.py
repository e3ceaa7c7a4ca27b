"""Where training gets its scenarios and their channels: a simulator, a pool of drops or a file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.channels import load_channels
from uura_torch.model.codebook import abs2
from uura_torch.simulation import Scenario, generator_for
from uura_torch.simulation.channels import draw_array, draw_channels
from uura_torch.training.config import TrainConfig, is_range

# The drops of a pool have streams of their own, above those of any batch.
_FIRST_DROP = 2**28
_MIN_USERS = 2


def _pick(low: float, high: float, share: float, whole: bool) -> float:
    return int(low + share * (high + 1 - low)) if whole else low + share * (high - low)


def _random(count: int, generator: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=generator))


class ChannelSource:
    """Draws for one config. Training and validation never share a drop or a file's user."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self._drops: dict[tuple[Any, ...], Tensor] = {}
        self.users: dict[bool, Tensor] = {}
        if config.channels is not None:
            self._split(
                load_channels(Path(config.channels), config.channel_name, config.channel_axes)
            )

    def _split(self, users: Tensor) -> None:
        held = max(round(len(users) * self.config.validation_share), _MIN_USERS)
        if len(users) - held < _MIN_USERS:
            raise InputError(
                f"{self.config.channels} has too few users: {len(users)}, where training and "
                f"validation each need {_MIN_USERS} of their own"
            )
        if any(scenario.grid for scenario in self.config.corners()):
            raise InputError("channels= holds one channel per sub-slot, so it cannot fill a grid")
        # Neighbours in a file are often neighbours in space, so validation takes one block.
        self.users = {True: users[:-held], False: users[-held:]}

    def scenario(
        self,
        component: Mapping[str, Any],
        purpose: str,
        generator: torch.Generator,
        shares: Mapping[str, float] = {},
    ) -> Scenario:
        """The scenario with each range drawn, or set by its entry of ``shares`` in [0, 1)."""
        changes, base = dict(component), self.config.scenario
        for key, value in component.items():
            if is_range(key, value):
                share = shares.get(key, float(torch.rand((), generator=generator)))
                whole = isinstance(getattr(base, key), int) or key == "converter_bits"
                changes[key] = _pick(value[0], value[1], share, whole)
        scenario = Scenario(**base.settings({**changes, "noise_var": 1.0}))
        if not self.users:
            return scenario
        count, _, num_slots, num_antennas = self.users[purpose == "training"].shape
        return replace(
            scenario,
            num_active=min(scenario.num_active, count),
            num_slots=min(scenario.num_slots, num_slots),
            slot_power=scenario.slot_power and scenario.slot_power[:num_slots],
            num_antennas=num_antennas,
            panel=None,
        )

    def channels(
        self,
        component: Mapping[str, Any],
        scenario: Scenario,
        purpose: str,
        generator: torch.Generator,
    ) -> Tensor | None:
        """``[L, K, M]`` for a frame of ``scenario``, or None if the simulator is to draw them."""
        if self.users:
            return self._from_file(scenario, purpose, generator)
        slow = scenario.channel in ("uma", "umi") and scenario.grid is None
        if slow and purpose == "training" and self.config.channel_model is not None:
            return self._from_pool(component, scenario, generator)
        return None

    def _from_file(self, scenario: Scenario, purpose: str, generator: torch.Generator) -> Tensor:
        users = self.users[purpose == "training"]
        chosen = torch.randperm(len(users), generator=generator)[: scenario.num_active]
        first = _random(users.shape[2] - scenario.num_slots + 1, generator)
        channels = users[chosen, _random(users.shape[1], generator)]
        power = abs2(channels).mean((1, 2), keepdim=True)
        channels = channels / (power if scenario.normalize_fading else power.mean()).sqrt()
        return channels[:, first : first + scenario.num_slots].transpose(0, 1)

    def _from_pool(
        self, component: Mapping[str, Any], scenario: Scenario, generator: torch.Generator
    ) -> Tensor:
        """Sionna is slow, so its drops are drawn once, at the largest sizes, and then cut."""
        index = _random(self.config.drops, generator)
        own = generator_for("training", self.config.seed, _FIRST_DROP + index)
        shares = dict.fromkeys(("num_active", "num_antennas", "num_slots"), 1 - 1e-9)
        shares["speed_kmh"] = (index + 0.5) / self.config.drops
        largest = self.scenario(component, "training", torch.Generator(), shares)
        fields = ("channel", "panel", "carrier_hz", "slot_duration_s", "normalize_fading")
        key = (index, *(getattr(largest, name) for name in (*shares, *fields)))
        if key not in self._drops:
            self._drops[key] = draw_channels(replace(largest, array="linear"), own)
        users = torch.randperm(largest.num_active, generator=generator)[: scenario.num_active]
        first = _random(largest.num_antennas - scenario.num_antennas + 1, generator)
        cut = self._drops[key][: scenario.num_slots, users, first : first + scenario.num_antennas]
        return draw_array(scenario, generator)(cut)
