"""The detector and the decoders that run a checkpoint."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from uura_torch.decoders.gain import GainDecoder
from uura_torch.decoders.tracking.decoder import TrackingDecoder
from uura_torch.detectors.ml import MLDetector
from uura_torch.errors import ConvergenceWarning, InputError, RangeWarning
from uura_torch.io.checkpoint import as_checkpoint
from uura_torch.layers import Classes, Receiver, Solution, UnrolledSolver
from uura_torch.layers.devices import on_device
from uura_torch.layers.receiver.spectra import Modes
from uura_torch.layers.receiver.window import Window
from uura_torch.layers.skipping import solve_skipping
from uura_torch.layers.state import map_tensors
from uura_torch.maths.likelihood import Observation, observe_normalised
from uura_torch.support.checks import as_choice
from uura_torch.support.notices import collect, notify

# The count and the gains are estimates, so they get some room before a warning.
_COUNT_SLACK = 1.25
_SNR_SLACK_DB = 6.0


class TrainedSolver:
    """Runs a checkpoint on the input's device, in single precision where that is enough."""

    def __init__(self, checkpoint: Any, skips: bool = False) -> None:
        loaded, self.skips = as_checkpoint(checkpoint), skips
        self.solver, self.training_range = loaded.layers(), loaded.training_range
        self.architecture = self.solver.architecture

    def __call__(
        self,
        start: Tensor,
        observation: Observation,
        classes: Classes | None = None,
        trace: bool = False,
    ) -> Solution:
        self.solver = on_device(self.solver, start.device)
        # The printed layers keep the precision of `paper`; the shrinkage works in single anyway.
        rough = classes is None or self.architecture.shrinkage
        single = observation.fits_single_precision() & rough
        if single.any() and not single.all():
            # A frame's precision must not depend on the rest of its batch.
            gamma, converged = start.clone(), torch.ones_like(single)
            for group in (single, ~single):
                part = observation._replace(samples=observation.samples[group])
                own = classes and classes._replace(log_centres=classes.log_centres[group])
                gamma[group], _, converged[group], _ = self(start[group], part, own)
            depth = torch.full_like(single, self.architecture.depth, dtype=torch.int64)
            return Solution(gamma, depth, converged)
        if single.all():
            classes, seen = map_tensors(Tensor.float, classes), observation.to(torch.complex64)
            solution = (
                solve_skipping(self.solver, start.float(), seen)
                if self.skips and observation.codebook.correlation is None
                else self.solver(start.float(), seen, classes, trace)
            )
        else:
            solution = self.solver(start, observation, classes, trace)
        if not solution.converged.all():
            notify(ConvergenceWarning("the unrolled layers diverged; their start is used"))
        self._check_range(solution.gamma, observation)
        record = map_tensors(lambda field: field.to(start.dtype), solution.trace)
        return solution._replace(gamma=solution.gamma.to(start.dtype), trace=record)

    def _check_range(self, gamma: Tensor, observation: Observation) -> None:
        known, codebook = self.training_range, observation.codebook
        sizes = {
            "num_antennas": observation.num_antennas,
            "codeword_length": codebook.length,
            "num_bits": round(math.log2(codebook.size)),
        }
        outside = {
            key: str(size)
            for key, size in sizes.items()
            if not known[key][0] <= size <= known[key][1]
        }
        weakest_db, strongest_db = known["snr_db"]
        if not math.isfinite(weakest_db):
            return
        count = int((gamma > 10 ** (weakest_db / 10)).sum(-1).max())
        if count > _COUNT_SLACK * known["num_active"][1]:
            outside["num_active"] = f"about {count}"
        for peak in gamma.amax(-1).aminmax():
            peak_db = 10 * math.log10(max(float(peak), 1e-3))
            if not weakest_db - _SNR_SLACK_DB < peak_db < strongest_db + _SNR_SLACK_DB:
                outside["snr_db"] = f"about {peak_db:.0f}"
        if outside:
            found = "; ".join(
                f"{key} is {value}, trained on {known[key][0]:.4g} to {known[key][1]:.4g}"
                for key, value in outside.items()
            )
            notify(RangeWarning(f"outside the checkpoint's training range: {found}"))


class UnrolledDetector:
    """γ from the trained layers alone, told neither the count nor the gains.

    A ``checkpoint`` that is given runs all its layers. The default one skips some where it can.
    """

    def __init__(self, *, checkpoint: Any = None) -> None:
        shipped = checkpoint is None
        self.solver = TrainedSolver("detector" if shipped else checkpoint, skips=shipped)

    def __call__(self, observation: Observation) -> Tensor:
        """γ of shape ``[B, 2^J]``."""
        warm = self.solver.architecture.start == "ml"
        return self.solver(
            MLDetector()(observation) if warm else observation.zeros(), observation
        ).gamma


def unrolled_decoder(
    num_active: int | None,
    *,
    checkpoint: Any = None,
    threshold: float | None = None,
    trace: bool = False,
) -> GainDecoder:
    """Algorithm 1 with a trained solver in place of the fixed one."""
    solver = TrainedSolver("decoder" if checkpoint is None else checkpoint)
    form = solver.architecture
    return GainDecoder(num_active, solver, form.start, form.first_slot, threshold, trace)


def shipped_receiver(device: torch.device) -> Receiver:
    """The weights of ``tracking``, and of ``learned`` unless it is given others."""
    receiver = as_checkpoint("receiver").receiver
    assert receiver is not None
    return on_device(receiver, device)


def _detected(solver: UnrolledSolver | None, window: Window, modes: Modes) -> Tensor:
    """γ of each sub-slot from a checkpoint's ``solver``, or else by ML, as a receiver's start."""
    gamma = torch.zeros_like(window.energy)
    for row, y, book, noise, energy in zip(
        gamma, window.y, window.codebooks, window.noise, window.energy, strict=True
    ):
        correlation = None if modes.correlation is None else modes.correlation.to(torch.complex128)
        seen = observe_normalised(
            (y[: book.length] * noise.rsqrt()).to(torch.complex128), book, correlation
        )
        with collect():
            found = (
                MLDetector()(seen)
                if solver is None
                else TrainedSolver(solver)(seen.zeros(), seen).gamma
            )
        row[: book.size] = found * noise / energy[: book.size]
    return gamma


def tracking_decoder(num_active: int | None, *, sweeps: int | None = None) -> TrackingDecoder:
    """The shipped receiver. ``sweeps`` is the most layers on a whole frame."""
    return learned_decoder(num_active, sweeps=sweeps)


def learned_decoder(
    num_active: int | None,
    *,
    checkpoint: Any = None,
    detector: str | None = None,
    sweeps: int | None = None,
) -> TrackingDecoder:
    """A checkpoint's receiver; or the shipped one, with the scores of a checkpoint's channel model.

    ``detector`` gives the layers a γ to start from: ``ml``, or that of the ``unrolled`` solver.
    """
    loaded = as_checkpoint("receiver" if checkpoint is None else checkpoint)
    if loaded.receiver is None and loaded.channel_model is None:
        raise InputError(
            "the checkpoint has no receiver and no channel model: it is for the decoder "
            "'unrolled'. Train one from the config 'receiver' or 'quick'"
        )
    start = None
    if detector is not None or loaded.detector == "unrolled":
        layers = (
            as_choice("detector", detector or loaded.detector, ("ml", "unrolled")) == "unrolled"
        )
        solver = (loaded.solver or as_checkpoint("detector").layers()) if layers else None
        start = partial(_detected, solver)
    receiver = loaded.receiver or shipped_receiver(torch.device("cpu"))
    return TrackingDecoder(num_active, receiver, sweeps, loaded.channel_model, start)
