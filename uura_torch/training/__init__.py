"""Training the receiver, the unrolled solver, the channel model and codebooks with Lightning."""

from uura_torch.training.codebook_module import CodebookModule
from uura_torch.training.config import TrainConfig, load_train_config
from uura_torch.training.data import FrameDataModule
from uura_torch.training.learned_module import LearnedModule
from uura_torch.training.module import UnrolledModule
from uura_torch.training.receiver_module import ReceiverModule
from uura_torch.training.run import train

__all__ = [
    "CodebookModule",
    "FrameDataModule",
    "LearnedModule",
    "ReceiverModule",
    "TrainConfig",
    "UnrolledModule",
    "load_train_config",
    "train",
]
