"""Where the time goes, the memory of whole processes, and what a second worker brings."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import loky
import torch

from uura_torch.api.decoding import decode, detect
from uura_torch.evaluation import evaluate
from uura_torch.timing.timing import Job, Rows, frame_of, profiled, quietly

_FAMILIES = {
    "products": ("mm", "bmm", "addmv", "addmm", "mv"),
    "factorisations": ("linalg_cholesky_ex", "cholesky_inverse", "linalg_solve_triangular"),
    "fft": ("_fft_r2c", "_fft_c2r", "_fft_c2c"),
    "indexing": ("gather", "scatter_add_", "index_select", "index", "topk", "nonzero"),
}
_STANDARD = {"num_antennas": 50, "rho": 1, "channel_uses": 3200, "message_bits": 100}
_PROCESSES: dict[str, tuple[str, dict[str, Any]]] = {
    "J = 12, paper": ("paper", {}),
    "J = 20, paper": ("paper", {"num_bits": 20}),
    "J = 20, learned": ("learned", {"num_bits": 20, "rho": 0.9}),
    "12x8 grid, learned": (
        "learned",
        {"grid": "12x8", "channel": "delay_doppler", "speed_kmh": 30, "power": "uniform"},
    ),
    "100 users at -13.2 dB": ("learned", {**_STANDARD, "num_active": 100, "ebn0_db": -13.2}),
    "800 users at -10.2 dB": ("learned", {**_STANDARD, "num_active": 800, "ebn0_db": -10.2}),
}
_SWEEP_FRAMES_PER_REPEAT = 80


def profile(repeats: int) -> Rows:
    """Share of the time inside torch's operations, by family."""
    frame = frame_of(rho=0.9)
    jobs: dict[str, Job] = {
        name: partial(detect, frame.y, frame.codebook, 1.0, name) for name in ("ml", "unrolled")
    }
    jobs.update(
        {name: partial(decode, frame.y, frame.codebook, 1.0, name) for name in ("paper", "learned")}
    )
    rows = []
    for name, job in jobs.items():
        quietly(job)
        profiler = profiled(job)
        times = {
            event.key.removeprefix("aten::"): event.self_cpu_time_total
            for event in profiler.key_averages()
        }
        shares = {
            family: sum(times.get(op, 0) for op in ops) / sum(times.values())
            for family, ops in _FAMILIES.items()
        }
        rows.append({"what": name, **shares, "elementwise_and_copies": 1 - sum(shares.values())})
    return rows


def _resident_peak_mb() -> float | None:
    """From Linux's /proc, since getrusage would include the parent's peak."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if "VmHWM" in line), None)


def _decode_alone(decoder: str, fields: dict[str, Any], threads: int) -> dict[str, Any]:
    torch.set_num_threads(threads)
    frame, start = frame_of(**fields), time.perf_counter()
    quietly(
        partial(
            decode,
            frame.y,
            frame.codebook,
            1.0,
            decoder,
            len(frame.gains),
            frame.slot_power,
            grid=frame.grid,
        )
    )
    return {"seconds": time.perf_counter() - start, "process_peak_mb": _resident_peak_mb()}


def memory(repeats: int) -> Rows:
    """One frame in a fresh process, with the peak resident memory of that process."""
    rows = []
    for name, (decoder, fields) in _PROCESSES.items():
        with loky.ProcessPoolExecutor(1) as pool:
            rows.append(
                {
                    "what": name,
                    **pool.submit(_decode_alone, decoder, fields, torch.get_num_threads()).result(),
                }
            )
    return rows


def workers(repeats: int) -> Rows:
    """The same sweep of `paper` on one worker and on two, start-up included."""
    frames, seconds = _SWEEP_FRAMES_PER_REPEAT * repeats, []
    for count in (1, 2):
        start = time.perf_counter()
        evaluate(max_frames=frames, target_errors=None, workers=count)
        seconds.append(time.perf_counter() - start)
    return [
        {"workers": n, "frames": frames, "seconds": s, "speed_up": seconds[0] / s}
        for n, s in enumerate(seconds, 1)
    ]
