"""The paper's proximal iteration as differentiable, batched torch modules."""

from uura_torch.layers.channel_model import BeamChannelModel, ChannelArchitecture, ChannelModel
from uura_torch.layers.forecast import Forecast
from uura_torch.layers.iteration import ProximalIteration
from uura_torch.layers.learned import LearnedDecoder, SoftMessages
from uura_torch.layers.receiver.network import Messages, Receiver, ReceiverArchitecture
from uura_torch.layers.solver import ProximalSolver, Solution, Trace
from uura_torch.layers.state import Classes, Iterate, StepParameters
from uura_torch.layers.steps import DualUpdate, GradientStep, SoftThreshold, StitchingProx
from uura_torch.layers.unrolled import Architecture, UnrolledSolver

__all__ = [
    "Architecture",
    "BeamChannelModel",
    "ChannelArchitecture",
    "ChannelModel",
    "Classes",
    "DualUpdate",
    "Forecast",
    "GradientStep",
    "Iterate",
    "LearnedDecoder",
    "Messages",
    "ProximalIteration",
    "ProximalSolver",
    "Receiver",
    "ReceiverArchitecture",
    "SoftMessages",
    "SoftThreshold",
    "Solution",
    "StepParameters",
    "StitchingProx",
    "Trace",
    "UnrolledSolver",
]
