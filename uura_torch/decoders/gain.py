"""The paper's Algorithm 1. ``paper`` and ``unrolled`` are this class with different solvers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot, append_column
from uura_torch.decoders.matching import match_probability, nearest_class, take
from uura_torch.decoders.separation import MISS_SCORE, gain_scores, separation_notices
from uura_torch.detectors.counting import find_active, strongest
from uura_torch.detectors.ml import MLDetector
from uura_torch.errors import ConvergenceWarning, UuraWarning
from uura_torch.layers import Classes, ProximalSolver, Solution
from uura_torch.maths.geometry import running_centre
from uura_torch.maths.likelihood import Observation, observe
from uura_torch.model.messages import ERASED
from uura_torch.support.checks import as_choice, as_flag, as_positive


class GainState(NamedTuple):
    """The classes after some sub-slots; every tensor has K̂ rows."""

    indices: Tensor
    log_centres: Tensor
    counts: Tensor
    confidence: Tensor
    num_antennas: int
    notices: tuple[UuraWarning, ...] = ()


def open_classes(gamma: Tensor, listed: Tensor, slot: SubSlot) -> GainState:
    """One class for each listed codeword of the first sub-slot, strongest first."""
    log_centres, order = slot.log_gains(gamma, listed).sort(descending=True)
    ones = torch.ones_like(log_centres)
    return GainState(listed[order, None], log_centres, ones, ones, slot.y.shape[-1])


def stitch(state: GainState, gamma: Tensor, classes: Classes) -> GainState:
    """Give the K̂ largest entries of γ to their nearest classes and move the centres."""
    listed = strongest(gamma, len(state.indices))
    log_gains = classes.log_gains(gamma, listed)
    distances = classes.distances(log_gains).T
    choice = nearest_class(distances)
    scores = gain_scores(distances, gamma[listed], state.counts, state.num_antennas)
    probability = match_probability(scores, choice, MISS_SCORE)
    joined = (choice != ERASED).to(log_gains.dtype)
    return state._replace(
        indices=append_column(state.indices, take(listed, choice, ERASED)),
        log_centres=running_centre(
            state.log_centres, state.counts, take(log_gains, choice, 0), joined
        ),
        counts=state.counts + joined,
        confidence=state.confidence * probability,
    )


class GainDecoder(Decoder[GainState]):
    """Detect the first sub-slot by ML; in each later one solve P1, then stitch by gain."""

    batches = True

    def __init__(
        self,
        num_active: int | None,
        solver: Callable[..., Solution],
        start: str,
        first_slot: str,
        threshold: float | None,
        trace: bool,
    ) -> None:
        super().__init__(num_active)
        self.solver = solver
        self.start = as_choice("start", start, ("ml", "zero"))
        self.first_slot = first_slot
        self.threshold = None if threshold is None else as_positive("threshold", threshold)
        self.trace = as_flag("trace", trace)
        self.detector = MLDetector()

    def step(self, state: GainState | None, slot: SubSlot) -> tuple[GainState, Report]:
        return self._step([state], slot, slot.observation())[0]

    def step_together(
        self, states: Sequence[GainState | None], slots: Sequence[SubSlot]
    ) -> list[tuple[GainState, Report]]:
        first = slots[0]
        alike = all(slot.codebook is first.codebook and slot.power == first.power for slot in slots)
        if len(slots) == 1 or self.trace or not alike:
            return super().step_together(states, slots)
        return self._step(states, first, observe(torch.stack([s.y for s in slots]), first.codebook))

    def _listed(self, gamma: Tensor, observation: Observation) -> Tensor:
        if self.num_active is not None:
            return strongest(gamma, self.num_active)
        if self.threshold is not None:
            return (gamma > self.threshold).nonzero()[:, 0]
        return find_active(gamma, observation)

    def _step(
        self, states: Sequence[GainState | None], slot: SubSlot, observation: Observation
    ) -> list[tuple[GainState, Report]]:
        """``observation`` is one sub-slot, or a batch of them with one for each state."""
        known = [state for state in states if state is not None]
        printed_first = not known and self.first_slot == "ml"
        warm = printed_first or self.start == "ml"
        start = self.detector(observation) if warm else observation.zeros()
        if not known:
            gammas = (start if printed_first else self.solver(start, observation).gamma).view(
                len(states), -1
            )
            samples = observation.samples.reshape(len(states), *observation.samples.shape[-2:])
            lists = (
                self._listed(g, observation._replace(samples=s))
                for g, s in zip(gammas, samples, strict=True)
            )
            return [
                (open_classes(g, listed, slot), Report(g))
                for g, listed in zip(gammas, lists, strict=True)
            ]
        log_power = slot.codeword_power().log()
        centres = pad_sequence([state.log_centres for state in known], True, math.inf)
        classes = Classes(centres if start.ndim > 1 else centres[0], log_power)
        solution, results = self.solver(start, observation, classes, self.trace), []
        fields = (
            solution.gamma.view(len(known), -1),
            solution.iterations.view(-1),
            solution.converged.view(-1),
        )
        for state, gamma, iterations, converged in zip(known, *fields, strict=True):
            if not converged:
                text = (
                    f"the proximal iteration stopped after {int(iterations)} steps without "
                    "converging; lower eta or gain_unit, or raise max_iterations"
                )
                state = state._replace(notices=(ConvergenceWarning(text),))
            stitched = stitch(state, gamma, Classes(state.log_centres, log_power))
            results.append((stitched, Report(gamma, solution.trace)))
        return results

    def read(self, state: GainState) -> Estimate:
        notices = state.notices + separation_notices(state.log_centres, state.num_antennas)
        return Estimate(state.indices, state.log_centres.exp(), state.confidence, notices)


def paper_decoder(
    num_active: int | None,
    *,
    start: str = "ml",
    threshold: float | None = None,
    trace: bool = False,
    **solver_options: Any,
) -> GainDecoder:
    """Algorithm 1 with fixed parameters; ``solver_options`` go to :class:`ProximalSolver`."""
    return GainDecoder(num_active, ProximalSolver(**solver_options), start, "ml", threshold, trace)
