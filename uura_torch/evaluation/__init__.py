"""Error rates by simulation, beside what analysis predicts."""

import importlib
from typing import Any

from uura_torch.evaluation.references.analytic import (
    collision_probability,
    detection_error,
    predicted_error,
    swap_probability,
)
from uura_torch.evaluation.references.genie import genie_indices
from uura_torch.evaluation.references.ladder import LadderDesign, design_ladder
from uura_torch.evaluation.sweeps.intervals import frame_interval
from uura_torch.evaluation.sweeps.run import evaluate
from uura_torch.support.moved import MOVED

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


def __getattr__(name: str) -> Any:
    """The modules that release 0.1 had here."""
    if f"evaluation.{name}" in MOVED:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
