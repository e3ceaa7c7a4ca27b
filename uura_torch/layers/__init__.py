"""The paper's proximal iteration as differentiable, batched torch modules."""

from uura_torch.layers.iteration import ProximalIteration
from uura_torch.layers.solver import ProximalSolver, Solution, Trace
from uura_torch.layers.state import Classes, Iterate, StepParameters
from uura_torch.layers.steps import DualUpdate, GradientStep, SoftThreshold, StitchingProx
from uura_torch.layers.unrolled import Architecture, UnrolledSolver

__all__ = [
    "Architecture",
    "Classes",
    "DualUpdate",
    "GradientStep",
    "Iterate",
    "ProximalIteration",
    "ProximalSolver",
    "SoftThreshold",
    "Solution",
    "StepParameters",
    "StitchingProx",
    "Trace",
    "UnrolledSolver",
]
