"""Error rates by simulation, beside what analysis predicts."""

from uura_torch.evaluation.analytic import (
    collision_probability,
    detection_error,
    predicted_error,
    swap_probability,
)
from uura_torch.evaluation.genie import genie_indices
from uura_torch.evaluation.intervals import frame_interval
from uura_torch.evaluation.ladder import LadderDesign, design_ladder
from uura_torch.evaluation.sweep import evaluate

__all__ = [
    "LadderDesign",
    "collision_probability",
    "design_ladder",
    "detection_error",
    "evaluate",
    "frame_interval",
    "genie_indices",
    "predicted_error",
    "swap_probability",
]
