"""What ``--start auto`` costs."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch

from uura_torch.io import load_frames
from uura_torch.model.grid import ResourceGrid
from uura_torch.model.waveform import Ofdm
from uura_torch.simulation import Scenario, generator_for
from uura_torch.simulation.capture import Capture, arrival
from uura_torch.timing.timing import Rows, interleaved, numpy_peak_mb, torch_peak_mb

_SHORT = 2**21
"""Samples, about half a second. So many hold one frame."""


def search(repeats: int) -> Rows:
    """Reading and searching a file of 8 antennas, and one ten times as long."""
    ofdm, generator = Ofdm(ResourceGrid(12, 8), 128, 9, -6), generator_for("test", 0)
    scenario = Scenario(
        num_active=10,
        num_antennas=8,
        channel="delay_doppler",
        speed_kmh=30,
        grid="12x8",
        power="uniform",
        codebook="shuffled_dft",
    )
    frame = arrival(scenario, ofdm, torch.randint(2, (10, 96), generator=generator), 3e3, generator)
    # Eight bits a component keep the longer file small.
    piece = Capture(_SHORT, 8, {_SHORT // 3: frame}).read(0, _SHORT).view("f4")
    piece = (piece * 16).round().clip(-127, 127).astype("i1").tobytes()
    layout = {"grid": "12x8", "fft_size": 128, "prefix": 9, "first_subcarrier": -6, "num_slots": 8}
    with tempfile.TemporaryDirectory() as folder:
        jobs = {}
        for copies in (1, 10):
            (file := Path(folder, f"{copies}.ci8")).write_bytes(piece * copies)
            known: dict[str, Any] = {
                "num_channels": 8,
                "noise_var": 1 / 64,
                "start": "auto",
                **layout,
            }
            jobs[str(copies)] = partial(load_frames, file, **known)
        seconds = interleaved(jobs, repeats)
        return [
            {
                "samples": int(copies) * _SHORT,
                "frames": len(job()),
                "million_samples_a_second": int(copies) * _SHORT / seconds[copies] / 1e6,
                "times_as_long": seconds[copies] / seconds["1"],
                "peak_mb": torch_peak_mb(job) + numpy_peak_mb(job),
            }
            for copies, job in jobs.items()
        ]
