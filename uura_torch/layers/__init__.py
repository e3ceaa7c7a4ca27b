"""The paper's proximal iteration as differentiable, batched torch modules.

``steps`` has its four steps, ``iteration`` one round of them, ``solver`` the loop with fixed
parameters, and ``unrolled`` the one with learned ones. The modules that go beyond the paper live
in ``network`` and ``forecasting``. Their public names are offered here too, and load on first use.
"""

from typing import TYPE_CHECKING

from uura_torch.layers.iteration import ProximalIteration
from uura_torch.layers.solver import ProximalSolver, Solution, Trace
from uura_torch.layers.state import Classes, Iterate, StepParameters
from uura_torch.layers.steps import DualUpdate, GradientStep, SoftThreshold, StitchingProx
from uura_torch.layers.unrolled import Architecture, UnrolledSolver
from uura_torch.support.moved import forwarding

if TYPE_CHECKING:
    from uura_torch.forecasting.channel_model import (
        BeamChannelModel,
        ChannelArchitecture,
        ChannelModel,
    )
    from uura_torch.forecasting.forecast import Forecast
    from uura_torch.forecasting.soft_decoder import LearnedDecoder, SoftMessages
    from uura_torch.network.beams import BeamForecaster
    from uura_torch.network.detect import Detect
    from uura_torch.network.features.feature_set import node_feature
    from uura_torch.network.features.pairs import Pairs, PairView
    from uura_torch.network.features.sides import Sides
    from uura_torch.network.link import Link, Links
    from uura_torch.network.observe import Observe
    from uura_torch.network.receiver import Messages, Receiver, ReceiverArchitecture
    from uura_torch.network.smooth import Smooth
    from uura_torch.network.thresholds import Shortcuts
    from uura_torch.network.verify import Verify
else:
    __getattr__ = forwarding(
        __name__,
        {
            "forecasting.channel_model": [
                "BeamChannelModel",
                "ChannelArchitecture",
                "ChannelModel",
            ],
            "forecasting.forecast": ["Forecast"],
            "forecasting.soft_decoder": ["LearnedDecoder", "SoftMessages"],
            "network.receiver": ["Messages", "Receiver", "ReceiverArchitecture"],
            "network.link": ["Link", "Links"],
            "network.detect": ["Detect"],
            "network.observe": ["Observe"],
            "network.beams": ["BeamForecaster"],
            "network.smooth": ["Smooth"],
            "network.verify": ["Verify"],
            "network.features.pairs": ["Pairs", "PairView"],
            "network.features.sides": ["Sides"],
            "network.features.feature_set": ["node_feature"],
            "network.thresholds": ["Shortcuts"],
        },
    )

__all__ = [
    "Architecture",
    "BeamChannelModel",
    "BeamForecaster",
    "ChannelArchitecture",
    "ChannelModel",
    "Classes",
    "Detect",
    "DualUpdate",
    "Forecast",
    "GradientStep",
    "Iterate",
    "LearnedDecoder",
    "Link",
    "Links",
    "Messages",
    "Observe",
    "PairView",
    "Pairs",
    "ProximalIteration",
    "ProximalSolver",
    "Receiver",
    "ReceiverArchitecture",
    "Shortcuts",
    "Sides",
    "Smooth",
    "SoftMessages",
    "SoftThreshold",
    "Solution",
    "StepParameters",
    "StitchingProx",
    "Trace",
    "UnrolledSolver",
    "Verify",
    "node_feature",
]
