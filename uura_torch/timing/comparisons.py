"""Our detectors and decoders beside the baseline, at K = 50, M = 32, n0 = 100, J = 12, 10 dB."""

from functools import partial
from typing import Any

import torch

from uura_torch.api.decoding import decode, detect
from uura_torch.layers import GradientStep, Iterate, StepParameters
from uura_torch.maths.likelihood import objective, observe
from uura_torch.model.messages import score
from uura_torch.model.tree_code import PAPER_PARITY
from uura_torch.simulation import SimulatedFrame
from uura_torch.timing.baseline import numpy_coordinate_descent
from uura_torch.timing.timing import (
    Job,
    Rows,
    frame_of,
    interleaved,
    numpy_peak_mb,
    quietly,
    torch_peak_mb,
)

_BATCH = 32
# The number of iterations differs from one sub-slot to the next, so several are averaged.
_SUB_SLOTS = 8
_FRAMES = 4
_BASELINE = "NumPy baseline"


def _baseline(frame: SimulatedFrame, count: int, passes: int = 10) -> Job:
    matrix, slots = frame.codebook.matrix().numpy(), frame.y[:count].numpy()
    return lambda: [numpy_coordinate_descent(y, matrix, 1.0, passes) for y in slots]


def _one_by_one(frame: SimulatedFrame, count: int, detector: str, **options: Any) -> Job:
    return lambda: [detect(y, frame.codebook, 1.0, detector, **options) for y in frame.y[:count]]


def _detectors_on(kind: str, repeats: int) -> Rows:
    frame = frame_of(codebook=kind, num_slots=_BATCH)
    jobs = {_BASELINE: _baseline(frame, _SUB_SLOTS), "ml": _one_by_one(frame, _SUB_SLOTS, "ml")}
    # One pass needs as much memory as ten, and traces ten times sooner.
    peaks = {_BASELINE: numpy_peak_mb(_baseline(frame, 1, 1)), "ml": torch_peak_mb(jobs["ml"])}
    if kind == "dft":
        jobs["coordinate_descent"] = _one_by_one(frame, 1, "coordinate_descent")
        for name in ("ml", "unrolled"):
            jobs[f"{name}, batched"] = partial(detect, frame.y, frame.codebook, 1.0, name)
            peaks[f"{name}, batched"] = torch_peak_mb(jobs[f"{name}, batched"])
        peaks["coordinate_descent"] = torch_peak_mb(
            _one_by_one(frame, 1, "coordinate_descent", passes=1)
        )
    values = {}
    for name, job in jobs.items():
        gamma = torch.stack([torch.as_tensor(row) for row in quietly(job)])
        values[name] = objective(gamma, observe(frame.y[: len(gamma)], frame.codebook))
    seconds = {
        name: total / len(values[name]) for name, total in interleaved(jobs, repeats).items()
    }
    return [
        {
            "codebook": kind,
            "detector": name,
            "sub_slots": len(found),
            "ms_each": 1e3 * seconds[name],
            "times_faster": seconds[_BASELINE] / seconds[name],
            "objective": f"{float(found[0]):.4f}",
            "worst_gap": float((found[:_SUB_SLOTS] - values[_BASELINE][: len(found)]).max()),
            "peak_mb": peaks[name],
        }
        for name, found in values.items()
    ]


def detectors(repeats: int) -> Rows:
    """Per sub-slot; the first one's objective, and the most that any is above the baseline's."""
    return _detectors_on("dft", repeats) + _detectors_on("gaussian", repeats)


def decoders(repeats: int) -> Rows:
    """A whole frame, against the baseline's time for one sub-slot."""
    plain = frame_of()
    frames = {
        "paper": plain,
        "unrolled": plain,
        "separate": plain,
        "learned": frame_of(rho=0.9),
        "spatial": frame_of(channel="ula"),
        "coupled": frame_of(parity=list(PAPER_PARITY), num_slots=len(PAPER_PARITY)),
    }
    jobs: dict[str, Job] = {
        name: partial(decode, f.y, f.codebook, 1.0, name) for name, f in frames.items()
    }
    seconds = interleaved({"baseline": _baseline(plain, _SUB_SLOTS), **jobs}, repeats)
    return [
        {
            "decoder": name,
            "ms_per_frame": 1e3 * seconds[name],
            "share_of_baseline": seconds[name] * _SUB_SLOTS / seconds["baseline"],
            "p_e": score(quietly(job).indices, frames[name].true_indices).p_e,
            "peak_mb": torch_peak_mb(job),
        }
        for name, job in jobs.items()
    ]


def batches(repeats: int) -> Rows:
    """A batch of 32 frames decoded together, against one by one."""
    frames = [frame_of(index) for index in range(_BATCH)]
    y, codebook, rows = torch.stack([frame.y for frame in frames]), frames[0].codebook, []

    def one_by_one(decoder: str) -> list[Any]:
        return [decode(each, codebook, 1.0, decoder) for each in y]

    for name in ("paper", "unrolled"):
        jobs: dict[str, Job] = {
            "alone": partial(one_by_one, name),
            "together": partial(decode, y, codebook, 1.0, name),
        }
        pairs = zip(*map(quietly, jobs.values()), strict=True)
        same = sum(torch.equal(alone.indices, together.indices) for alone, together in pairs)
        seconds = interleaved(jobs, repeats)
        times = {f"ms_{how}": 1e3 * total / _BATCH for how, total in seconds.items()}
        faster = seconds["alone"] / seconds["together"]
        rows.append({"decoder": name, **times, "times_faster": faster, "frames_alike": same})
    return rows


def grid(repeats: int) -> Rows:
    """`learned` on UMa frames of 10 to 30 dB on a grid, against flat frames at ρ = 0.9."""
    uma = {"channel": "uma", "speed_kmh": 30, "power": "uniform", "grid": "12x8"}
    settings: dict[str, dict[str, Any]] = {
        "flat": {"rho": 0.9},
        "12x8, 30 km/h": uma,
        "120 km/h": {**uma, "speed_kmh": 120},
        "10 to 50 dB": {**uma, "spread_db": 40},
        "clock errors": {**uma, "frequency_offset_hz": 350, "timing_offset_s": 1.7e-6},
        "48x2": {**uma, "grid": "48x2"},
    }

    def job(fields: dict[str, Any]) -> Job:
        frames = [frame_of(index, **fields) for index in range(_FRAMES)]
        return lambda: [decode(f.y, f.codebook, 1.0, "learned", grid=f.grid) for f in frames]

    seconds = interleaved({name: job(fields) for name, fields in settings.items()}, repeats)
    return [
        {"frame": name, "ms_each": 1e3 * total / _FRAMES, "over_flat": total / seconds["flat"]}
        for name, total in seconds.items()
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
