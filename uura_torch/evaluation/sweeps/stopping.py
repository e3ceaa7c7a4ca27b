"""When a cell has enough frames, and what stopping early may hide."""

import bisect
from dataclasses import dataclass, field

from uura_torch.evaluation.sweeps.config import EvaluateConfig
from uura_torch.evaluation.sweeps.intervals import unseen_share
from uura_torch.evaluation.sweeps.metrics import Figures

# Stopping at the r-th failed frame overstates the rate by about 1 / (r - 1).
_FAILED_FRAMES = 30
_TYPICAL_QUANTILE = 0.25


@dataclass
class Tally:
    """One contender at one sweep point: frames 0, 1, 2, … without gaps."""

    config: EvaluateConfig
    frames: list[Figures] = field(default_factory=list)
    errors: int = 0
    skipped: str | None = None
    earlier_code: bool = False
    """Whether another version of the library counted these frames."""
    _ranked: list[int] = field(default_factory=list)
    _credit: float = 0.0

    def count(self, frame: int, figures: Figures) -> bool:
        """Add the frame if it is the next one and the cell is not done."""
        if frame != len(self.frames) or self.frames_left() == 0:
            return False
        errors, target = int(figures["errors"] or 0), self.config.target_errors
        self.frames.append(figures)
        self.errors += errors
        if target is not None:
            # A frame that is far worse than the rest must not end the run by itself.
            bisect.insort(self._ranked, errors)
            typical = self._ranked[int(_TYPICAL_QUANTILE * len(self._ranked))]
            cap = max(target / _FAILED_FRAMES, 2 * typical)
            below = bisect.bisect_right(self._ranked, cap)
            self._credit = sum(self._ranked[:below]) + cap * (len(self._ranked) - below)
        return True

    def _frame_cap(self) -> int:
        return self.config.frame_cap(int(self.frames[0]["messages"]) if self.frames else 0)

    def frames_left(self) -> int:
        """0 if the cell is done, and else an estimate from the error rate so far."""
        config, count, needed = self.config, len(self.frames), self._frame_cap()
        if self.skipped or count >= needed:
            return 0
        if config.target_errors is not None and self._credit:
            if self._credit >= config.target_errors - 1e-9:
                return max(min(config.min_frames, needed) - count, 0)
            expected = int(count * config.target_errors / self._credit)
            needed = min(needed, max(config.min_frames, expected))
        return max(needed - count, 1)

    def hidden_failures(self) -> float:
        """The share of wholly failing frames that a full run would meet, and this one may not."""
        return max(unseen_share(len(self.frames)) - unseen_share(self._frame_cap()), 0)
