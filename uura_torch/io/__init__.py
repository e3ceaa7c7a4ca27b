"""Frame files, result files and checkpoints."""

from typing import TYPE_CHECKING

from uura_torch.io import frames
from uura_torch.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from uura_torch.io.frames import Frame, save_frame
from uura_torch.io.results import save_result

if TYPE_CHECKING:
    from uura_torch.frontend.loading import load_frame, load_frames
else:
    __getattr__ = frames.__getattr__

__all__ = [
    "Checkpoint",
    "Frame",
    "load_checkpoint",
    "load_frame",
    "load_frames",
    "save_checkpoint",
    "save_frame",
    "save_result",
]
