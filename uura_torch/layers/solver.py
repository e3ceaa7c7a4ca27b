"""The inner loop of Algorithm 1: the iteration with fixed α, β and η, run to its stopping rule."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from uura_torch.layers.iteration import ProximalIteration
from uura_torch.layers.state import Classes, Iterate, StepParameters
from uura_torch.layers.steps import StitchingProx
from uura_torch.maths.likelihood import Observation, objective
from uura_torch.support.checks import as_choice, as_count, as_number, as_positive
from uura_torch.support.tracing import traced

STEP_RULES = ("fixed", "decay", "backtracking")
_DECAY = 0.8
_MAX_BACKTRACKS = 40


class Trace(NamedTuple):
    """Every iterate from the start on, along axis 0. A frame that has stopped repeats its last."""

    gamma: Tensor
    """``[T + 1, ..., 2^J]``, in noise units."""
    dual: Tensor
    """``[T + 1, ..., 2^J]``."""
    objective: Tensor
    """ξ = f + αg + βφ, ``[T + 1, ...]``."""


class Solution(NamedTuple):
    """γ ``[..., 2^J]`` and, per frame, the iterations used and whether they converged."""

    gamma: Tensor
    iterations: Tensor
    converged: Tensor
    trace: Trace | None = None


def penalised_objective(
    gamma: Tensor, observation: Observation, classes: Classes | None, step: StepParameters
) -> Tensor:
    """ξ of P1. φ is ½ Σ (ln γⱼ - r)², the function whose derivative the paper prints."""
    value = objective(gamma, observation) + (step.sparsity_weight * gamma).sum(-1)
    if classes is None:
        return value
    _, offsets = StitchingProx.offsets(gamma, classes)
    return value + (step.stitching_weight * offsets.square()).sum(-1) / 2


def make_trace(
    iterates: list[Iterate], observation: Observation, classes: Classes | None, step: StepParameters
) -> Trace:
    """Stack ``iterates`` and evaluate ξ at each."""
    values = [penalised_objective(it.gamma, observation, classes, step) for it in iterates]
    gamma, dual, _ = (torch.stack(field) for field in zip(*iterates, strict=True))
    return Trace(gamma, dual, torch.stack(values))


def for_unit_norms(
    start: Tensor, observation: Observation, classes: Classes | None
) -> tuple[Tensor, Observation, Classes | None, Tensor | float]:
    """A solver's input for columns of norm 1, to which η and α refer; and the factors on γ."""
    observation, scales = observation.normalised()
    if scales is None:
        return start, observation, classes, 1.0
    if classes is not None:
        classes = classes._replace(log_power=classes.log_power + scales.log())
    return start * scales, observation, classes, scales


def as_given(solution: Solution, scales: Tensor | float) -> Solution:
    """The inverse of :func:`for_unit_norms` on a solver's output."""
    if not isinstance(scales, Tensor):
        return solution
    gamma, iterations, converged, trace = solution
    if trace is not None:
        trace = Trace(trace.gamma / scales, trace.dual * scales, trace.objective)
    return Solution(gamma / scales, iterations, converged, trace)


class ProximalSolver(nn.Module):
    """Iterate until ‖γᵗ⁺¹ - γᵗ‖² / 2^J < ``tolerance`` (ϖ₂), separately for each frame.

    ``eta``, ``alpha`` and ``tolerance`` refer to gains counted in ``gain_unit`` times the noise
    variance. ``step_rule`` keeps η ``fixed``, multiplies it by 0.8 after each iteration
    (``decay``, the paper's line search), or halves it until ξ does not rise (``backtracking``).
    """

    def __init__(
        self,
        *,
        alpha: float = 0.01,
        beta: float = 0.1,
        eta: float = 0.03,
        gain_unit: float = 1.0,
        step_rule: str = "fixed",
        tolerance: float = 1e-5,
        max_iterations: int = 200,
    ) -> None:
        super().__init__()
        self.alpha = as_number("alpha", alpha, 0)
        self.beta = as_number("beta", beta, 0)
        self.eta = as_positive("eta", eta)
        self.gain_unit = as_positive("gain_unit", gain_unit)
        self.step_rule = as_choice("step_rule", step_rule, STEP_RULES)
        self.tolerance = as_number("tolerance", tolerance, 0)
        self.max_iterations = as_count("max_iterations", max_iterations, 1)
        self.iteration = ProximalIteration()

    def forward(
        self,
        start: Tensor,
        observation: Observation,
        classes: Classes | None = None,
        trace: bool = False,
    ) -> Solution:
        """Solve P1 from ``start``, ``[..., 2^J]`` in noise units."""
        start, observation, classes, scales = for_unit_norms(start, observation, classes)
        batch, unit = start.shape[:-1], self.gain_unit
        # Counting gains in another unit is the same as rescaling η, α and ϖ₂.
        step = StepParameters(
            start.new_full((*batch, 1), self.eta * unit**2),
            start.new_full((), self.alpha / unit),
            start.new_full((), self.beta),
        )
        iterate = Iterate.start(start)
        history = [iterate]
        running = torch.ones(batch, dtype=torch.bool, device=start.device)
        converged, iterations = ~running, torch.zeros_like(running, dtype=torch.int64)
        for _ in range(self.max_iterations):
            if self.step_rule == "backtracking":
                following, step = self._backtrack(iterate, observation, classes, step, running)
            else:
                following = self.iteration(iterate, observation, classes, step)
            change = (following.gamma - iterate.gamma).square().mean(-1)
            # A frame that diverges keeps its last finite iterate and is not marked as converged.
            running = running & change.isfinite()
            keep = running.unsqueeze(-1)
            iterate = Iterate(*(a.where(keep, b) for a, b in zip(following, iterate, strict=True)))
            iterations = iterations + running
            converged = converged | (running & (change < self.tolerance * unit**2))
            running = running & ~converged
            if trace:
                history.append(iterate)
            if not traced() and not running.any():
                break
            if self.step_rule == "decay":
                step = step._replace(size=step.size * _DECAY)
        record = make_trace(history, observation, classes, step) if trace else None
        return as_given(Solution(iterate.gamma, iterations, converged, record), scales)

    def _backtrack(
        self,
        iterate: Iterate,
        observation: Observation,
        classes: Classes | None,
        step: StepParameters,
        running: Tensor,
    ) -> tuple[Iterate, StepParameters]:
        before = penalised_objective(iterate.gamma, observation, classes, step)
        for _ in range(_MAX_BACKTRACKS):
            following = self.iteration(iterate, observation, classes, step)
            after = penalised_objective(following.gamma, observation, classes, step)
            rejected = running & ~(after <= before)
            if not traced() and not rejected.any():
                break
            step = step._replace(size=torch.where(rejected.unsqueeze(-1), step.size / 2, step.size))
        return following, step
