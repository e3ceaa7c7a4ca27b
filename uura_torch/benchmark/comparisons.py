"""Our detectors and decoders beside the baseline, at K = 50, M = 32, n0 = 100, J = 12, 10 dB."""

from functools import partial

import torch

from uura_torch.api import decode, detect
from uura_torch.benchmark.baseline import numpy_coordinate_descent
from uura_torch.benchmark.timing import (
    Job,
    Rows,
    frame_of,
    interleaved,
    numpy_peak_mb,
    quietly,
    torch_peak_mb,
)
from uura_torch.layers import GradientStep, Iterate, StepParameters
from uura_torch.likelihood import objective, observe
from uura_torch.messages import score
from uura_torch.simulation import SimulatedFrame
from uura_torch.tree_code import PAPER_PARITY

_BATCH = 32


def _baseline(frame: SimulatedFrame, passes: int = 10) -> Job:
    return partial(
        numpy_coordinate_descent, frame.y[0].numpy(), frame.codebook.matrix().numpy(), 1.0, passes
    )


def _detectors_on(kind: str, repeats: int) -> Rows:
    frame = frame_of(codebook=kind, num_slots=_BATCH)
    inputs = {"ml": frame.y[:1]}
    if kind == "dft":
        inputs.update(coordinate_descent=frame.y[:1], unrolled=frame.y)
    jobs: dict[str, Job] = {"NumPy baseline": _baseline(frame)}
    jobs.update({name: partial(detect, y, frame.codebook, 1.0, name) for name, y in inputs.items()})
    seconds = interleaved(jobs, repeats)
    observation = observe(frame.y[0], frame.codebook)
    rows = []
    for name, job in jobs.items():
        batch = len(inputs[name]) if name in inputs else 1
        gamma = torch.as_tensor(quietly(job)).reshape(batch, -1)[0]
        if name == "coordinate_descent":
            job = partial(detect, inputs[name], frame.codebook, 1.0, name, passes=1)
        rows.append(
            {
                "codebook": kind,
                "detector": name,
                "batch": batch,
                "ms_per_sub_slot": 1e3 * seconds[name] / batch,
                "times_faster": seconds["NumPy baseline"] * batch / seconds[name],
                "objective": f"{float(objective(gamma, observation)):.4f}",
                "peak_mb": torch_peak_mb(job)
                if name in inputs
                else numpy_peak_mb(_baseline(frame, 1)),
            }
        )
    return rows


def detectors(repeats: int) -> Rows:
    """One sub-slot; the objective is that of the first."""
    return _detectors_on("dft", repeats) + _detectors_on("gaussian", repeats)


def decoders(repeats: int) -> Rows:
    """A whole frame, against the baseline's time for one sub-slot."""
    plain = frame_of()
    frames = {
        "paper": plain,
        "unrolled": plain,
        "separate": plain,
        "tracking": frame_of(rho=0.9),
        "spatial": frame_of(channel="ula"),
        "coupled": frame_of(parity=list(PAPER_PARITY), num_slots=len(PAPER_PARITY)),
    }
    jobs: dict[str, Job] = {
        name: partial(decode, f.y, f.codebook, 1.0, name) for name, f in frames.items()
    }
    seconds = interleaved({"baseline": _baseline(plain), **jobs}, repeats)
    return [
        {
            "decoder": name,
            "ms_per_frame": 1e3 * seconds[name],
            "share_of_baseline": seconds[name] / seconds["baseline"],
            "p_e": score(quietly(job).indices, frames[name].true_indices).p_e,
            "peak_mb": torch_peak_mb(job),
        }
        for name, job in jobs.items()
    ]


def gradient(repeats: int) -> Rows:
    """One batched gradient layer, against one 100 x 100 complex128 matrix product."""
    frame = frame_of(num_slots=_BATCH)
    square = torch.randn(
        100, 100, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    product = torch.empty_like(square)
    jobs: dict[str, Job] = {
        "product": lambda: [torch.mm(square, square, out=product) for _ in frame.y]
    }
    for dtype in (torch.complex128, torch.complex64):
        gamma = frame.true_gamma().to(dtype.to_real())
        step = StepParameters(*gamma.new_tensor([0.03, 0.01, 0.1]))
        jobs[str(dtype)] = partial(
            GradientStep(), Iterate.start(gamma), observe(frame.y.to(dtype), frame.codebook), step
        )
    seconds = interleaved(jobs, 3 * repeats)
    return [
        {
            "what": name,
            "ms_per_frame": 1e3 * value / len(frame.y),
            "products": value / seconds["product"],
        }
        for name, value in seconds.items()
    ]
