"""Cost against each size of the problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

from uura_torch.api.decoding import decode, detect
from uura_torch.timing.timing import Job, Rows, frame_of, interleaved

_CHANGES: dict[str, dict[str, Any]] = {
    "reference": {},
    "J = 16": {"num_bits": 16},
    "n0 = 200": {"codeword_length": 200},
    "K = 100": {"num_active": 100},
    "M = 320": {"num_antennas": 320},
    "L = 80": {"num_slots": 80},
    "batch of 10": {},
}
_METHODS: dict[str, tuple[Callable[..., Any], str]] = {
    "ml": (detect, "ml"),
    "unrolled": (detect, "unrolled"),
    "paper": (decode, "paper"),
    "learned": (decode, "learned"),
}


def scaling(repeats: int) -> Rows:
    """Time for a frame at ρ = 0.9 over the reference's; ml and unrolled only detect."""
    jobs: dict[str, Job] = {}
    for change, fields in _CHANGES.items():
        frame = frame_of(rho=0.9, **fields)
        y = frame.y.expand(10, -1, -1, -1) if change == "batch of 10" else frame.y
        for method, (function, name) in _METHODS.items():
            jobs[f"{method}, {change}"] = partial(function, y, frame.codebook, 1.0, name)
    seconds = interleaved(jobs, repeats)
    return [
        {
            "change": change,
            **{m: seconds[f"{m}, {change}"] / seconds[f"{m}, reference"] for m in _METHODS},
        }
        for change in list(_CHANGES)[1:]
    ]
