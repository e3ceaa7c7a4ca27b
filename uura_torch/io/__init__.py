"""Frame files, result files and checkpoints."""

from uura_torch.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from uura_torch.io.frames import Frame, load_frame, load_frames, save_frame
from uura_torch.io.results import save_result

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
