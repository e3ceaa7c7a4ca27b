"""One iteration: gradient step, soft threshold, stitching prox, dual update."""

from torch import nn

from uura_torch.errors import InputError
from uura_torch.layers.custom import STEPS
from uura_torch.layers.state import Classes, Iterate, StepParameters
from uura_torch.layers.steps import DualUpdate, GradientStep, SoftThreshold, StitchingProx
from uura_torch.maths.likelihood import Observation, statistics
from uura_torch.support.checks import as_choice


class ProximalIteration(nn.Module):
    """The four printed steps. ``metric``, ``momentum`` and ``shrinkage`` add the variants.

    ``gradient_step``, ``soft_threshold``, ``stitching_prox`` and ``dual_update`` each replace that
    step by a module that takes the same arguments.
    """

    def __init__(
        self,
        metric: nn.Module | None = None,
        momentum: nn.Module | None = None,
        shrinkage: nn.Module | None = None,
        **steps: nn.Module,
    ) -> None:
        super().__init__()
        self.gradient_step = GradientStep()
        self.soft_threshold = SoftThreshold()
        self.stitching_prox = StitchingProx()
        self.dual_update = DualUpdate()
        self.metric = metric
        self.momentum = momentum
        self.shrinkage = shrinkage
        for name, step in steps.items():
            if not isinstance(step, nn.Module):
                raise InputError(f"{name} must be a torch.nn.Module, got {type(step).__name__}")
            setattr(self, as_choice("step", name, STEPS), step)
        if shrinkage is not None and "soft_threshold" in steps:
            raise InputError(
                "shrinkage would replace your soft_threshold: set model.shrinkage=false"
            )

    def forward(
        self,
        iterate: Iterate,
        observation: Observation,
        classes: Classes | None,
        step: StepParameters,
    ) -> Iterate:
        """Go from γᵗ to γᵗ⁺¹. Without ``classes`` there is nothing to stitch to."""
        printed = self.metric is None and self.shrinkage is None
        known = None if printed else statistics(iterate.gamma, observation)
        if self.metric is not None:
            step = self.metric(step, known)
        point = self.gradient_step(iterate, observation, step, known)
        if self.momentum is not None:
            point = self.momentum(point, iterate)
        if self.shrinkage is None:
            sparse = self.soft_threshold(point, step)
        else:
            sparse = self.shrinkage(point, step, iterate.gamma, known, observation.num_antennas)
        if classes is None:
            return Iterate(sparse, iterate.dual, iterate.gamma)
        gamma = self.stitching_prox(sparse, iterate, classes, step)
        return Iterate(gamma, self.dual_update(iterate.dual, sparse, gamma, step), iterate.gamma)
