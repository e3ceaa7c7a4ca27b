"""Error rates by simulation, beside what analysis predicts."""

from uura_torch.evaluation.references.analytic import (
    collision_probability,
    detection_error,
    predicted_error,
    swap_probability,
)
from uura_torch.evaluation.references.check_bits import design_check_bits
from uura_torch.evaluation.references.converse import converse_ebn0_db
from uura_torch.evaluation.references.genie import genie_indices
from uura_torch.evaluation.references.ladder import LadderDesign, design_ladder
from uura_torch.evaluation.references.lone_user import lone_user_ebn0_db, lone_user_error
from uura_torch.evaluation.references.state_evolution import amp_state_evolution
from uura_torch.evaluation.references.tracking_genie import tracking_genie_indices
from uura_torch.evaluation.rivals.pilots import pilot_scheme
from uura_torch.evaluation.sweeps.intervals import frame_interval, paired_interval
from uura_torch.evaluation.sweeps.run import evaluate
from uura_torch.evaluation.sweeps.schemes import Scheme
from uura_torch.support.moved import forwarding

__all__ = [
    "LadderDesign",
    "Scheme",
    "amp_state_evolution",
    "collision_probability",
    "converse_ebn0_db",
    "design_check_bits",
    "design_ladder",
    "detection_error",
    "evaluate",
    "frame_interval",
    "genie_indices",
    "lone_user_ebn0_db",
    "lone_user_error",
    "paired_interval",
    "pilot_scheme",
    "predicted_error",
    "swap_probability",
    "tracking_genie_indices",
]


# The modules that the first release had here.
__getattr__ = forwarding(__name__, {})
