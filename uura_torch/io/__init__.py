"""Frame files and result files."""

from uura_torch.io.frames import Frame, load_frame, save_frame
from uura_torch.io.results import save_result

__all__ = ["Frame", "load_frame", "save_frame", "save_result"]
