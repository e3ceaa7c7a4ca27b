"""Which experiments run, where, and on how many frames."""

import os
from dataclasses import dataclass, field
from typing import Any

from uura_torch.support.checks import as_choice, as_count

EXPERIMENTS = (
    "convergence",
    "step_rule",
    "detection",
    "schemes",
    "multiplications",
    "codeword_length",
    "users",
)
SETTINGS: dict[str, dict[str, Any]] = {
    # The paper gives both a path loss and one receive SNR, so its setting has two readings.
    "equal": {"power": "equal"},
    "cell": {"power": "cell"},
    "ladder": {"power": "ladder", "num_active": 8},
}
_FRAMES = {"quick": 6, "full": 200}


@dataclass(frozen=True)
class ReproduceConfig:
    """``frames`` per point replaces the preset's number; ``workers`` defaults to the cores."""

    preset: str = "quick"
    frames: int | None = None
    experiments: list[str] = field(default_factory=lambda: list(EXPERIMENTS))
    settings: list[str] = field(default_factory=lambda: list(SETTINGS))
    seed: int = 0
    workers: int | None = None
    out: str | None = None

    def __post_init__(self) -> None:
        as_choice("preset", self.preset, _FRAMES)
        as_count("frames", self.num_frames, 1)
        as_count("workers", self.num_workers, 1)
        as_count("seed", self.seed)
        for name in self.experiments:
            as_choice("experiment", name, EXPERIMENTS)
        for name in self.settings:
            as_choice("setting", name, SETTINGS)

    @property
    def num_frames(self) -> int:
        """Frames per point."""
        return _FRAMES[self.preset] if self.frames is None else self.frames

    @property
    def num_workers(self) -> int:
        """Processes per sweep."""
        return min(os.cpu_count() or 1, 8) if self.workers is None else self.workers
