"""The paper's Algorithm 1. ``paper`` and ``unrolled`` are this class with different solvers."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from uura_torch.decoders.base import Decoder, Estimate, Report, SubSlot, append_column
from uura_torch.decoders.gain_scores import MISS_SCORE, gain_scores
from uura_torch.detectors.counting import is_active, strongest
from uura_torch.detectors.ml import MLDetector
from uura_torch.detectors.ml_batch import suits
from uura_torch.diagnostics.separation import separation_notices
from uura_torch.errors import ConvergenceWarning, UuraWarning
from uura_torch.layers import Classes, ProximalSolver, Solution
from uura_torch.layers.state import map_tensors
from uura_torch.maths.geometry import running_centre
from uura_torch.maths.likelihood import Observation, observe_normalised
from uura_torch.maths.matching import match_probability, nearest_class, pick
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


def _stitch_alike(
    states: Sequence[GainState], gamma: Tensor, listed: Tensor, log_power: Tensor
) -> list[GainState]:
    """:func:`stitch` for frames with equally many classes, and codewords ``listed [B, S]``."""
    indices, centres, counts, confidence = map(
        torch.stack, zip(*(state[:4] for state in states), strict=True)
    )
    classes = Classes(centres, log_power)
    log_gains = classes.log_gains(gamma, listed)
    distances = classes.distances(log_gains).mT
    choice = nearest_class(distances)
    scores = gain_scores(distances, gamma.gather(1, listed), counts, states[0].num_antennas)
    joined = (choice != ERASED).to(log_gains.dtype)
    fields = (
        append_column(indices, pick(listed, choice, ERASED)),
        running_centre(centres, counts, pick(log_gains, choice, 0), joined),
        counts + joined,
        confidence * match_probability(scores, choice, MISS_SCORE),
    )
    return [GainState._make((*new, *old[4:])) for old, *new in zip(states, *fields, strict=True)]


def stitch(states: Sequence[GainState], gamma: Tensor, log_power: Tensor) -> list[GainState]:
    """Give the K̂ largest entries of each γ, ``[B, 2^J]``, to their nearest classes."""
    values, listed = gamma.topk(max(len(state.indices) for state in states))
    groups = defaultdict(list)
    for row, available in enumerate((values > 0).sum(1).tolist()):
        count = len(states[row].indices)
        groups[count, min(count, available)].append(row)
    stitched: dict[int, GainState] = {}
    for (_, width), rows in groups.items():
        alike = [states[row] for row in rows]
        moved = _stitch_alike(alike, gamma[rows], listed[rows, :width], log_power)
        stitched.update(zip(rows, moved, strict=True))
    return [stitched[row] for row in range(len(states))]


class GainDecoder(Decoder[GainState]):
    """Detect the first sub-slot by ML; in each later one solve P1, then stitch by gain."""

    batches = by_gain = True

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
        # A batch of one is rounded like a larger one. Large codebooks are faster without the axis.
        y = slot.y[None] if suits(slot.codebook, slot.y.shape[-1]) else slot.y
        return self._step([state], slot, observe_normalised(y, slot.codebook))[0]

    def step_together(
        self, states: Sequence[GainState | None], slots: Sequence[SubSlot]
    ) -> Sequence[tuple[GainState, Report | None]]:
        first = slots[0]
        alike = all(slot.codebook is first.codebook and slot.power == first.power for slot in slots)
        if len(slots) == 1 or self.trace or not alike:
            return super().step_together(states, slots)
        return self._step(
            states, first, observe_normalised(torch.stack([s.y for s in slots]), first.codebook)
        )

    def _listed(self, gamma: Tensor, observation: Observation) -> list[Tensor]:
        """The codewords that open a class, for each frame."""
        if self.num_active is not None:
            return [strongest(row, self.num_active) for row in torch.atleast_2d(gamma)]
        active = is_active(gamma, observation) if self.threshold is None else gamma > self.threshold
        return [row.nonzero()[:, 0] for row in torch.atleast_2d(active)]

    def _step(
        self, states: Sequence[GainState | None], slot: SubSlot, observation: Observation
    ) -> list[tuple[GainState, Report]]:
        """``observation`` is one sub-slot, or a batch of them with one for each state."""
        known = [state for state in states if state is not None]
        printed_first = not known and self.first_slot == "ml"
        warm = printed_first or self.start == "ml"
        start = self.detector(observation) if warm else observation.zeros()
        if not known:
            gamma = start if printed_first else self.solver(start, observation).gamma
            lists = zip(torch.atleast_2d(gamma), self._listed(gamma, observation), strict=True)
            return [(open_classes(row, listed, slot), Report(row)) for row, listed in lists]
        log_power = slot.codeword_power().log()
        centres = pad_sequence([state.log_centres for state in known], True, math.inf)
        classes = Classes(centres if start.ndim > 1 else centres[0], log_power)
        solution = self.solver(start, observation, classes, self.trace)
        for row in (~solution.converged).view(-1).nonzero()[:, 0].tolist():
            text = (
                f"the proximal iteration stopped after {int(solution.iterations.view(-1)[row])} "
                "steps without converging; lower eta or gain_unit, or raise max_iterations"
            )
            known[row] = known[row]._replace(notices=(ConvergenceWarning(text),))
        gamma = torch.atleast_2d(solution.gamma)
        stitched = zip(stitch(known, gamma, log_power), gamma, strict=True)
        trace = solution.trace
        if start.ndim > 1:
            trace = map_tensors(lambda field: field[:, 0], trace)
        return [(state, Report(row, trace)) for state, row in stitched]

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
