"""Interleaved timing, and the peak memory of a call."""

import os
import platform
import statistics
import time
import tracemalloc
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import torch

from uura_torch.simulation import Scenario, SimulatedFrame, generator_for, simulate
from uura_torch.support.notices import collect

Rows = list[dict[str, Any]]
Job = Callable[[], Any]

_MIN_SECONDS = 0.1


def frame_of(index: int = 0, **fields: Any) -> SimulatedFrame:
    """The benchmark's frame of the paper's setting, with ``fields`` changed."""
    return simulate(Scenario(**fields), generator_for("test", 0, index))


def quietly(job: Job) -> Any:
    """Run ``job`` without the warnings that a hard setting is bound to give."""
    with collect():
        return job()


def interleaved(jobs: Mapping[str, Job], repeats: int) -> dict[str, float]:
    """The median seconds of each job. Taking turns exposes all of them to the same drift."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < _MIN_SECONDS or calls == 0:
                quietly(job)
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(found[1:]) for name, found in times.items()}


def profiled(job: Job) -> Any:
    """torch's record of the operations and allocations of ``job``."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    with torch.autograd.profiler.profile(profile_memory=True) as profiler:
        quietly(job)
    return profiler


def torch_peak_mb(job: Job) -> float:
    """The most memory that the tensors made by ``job`` hold at once."""
    profiler = profiled(job)
    events = [event for event in profiler.kineto_results.events() if event.name() == "[memory]"]
    return (
        max(
            accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())),
            default=0,
        )
        / 1e6
    )


def numpy_peak_mb(job: Job) -> float:
    """The same for NumPy arrays."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def describe_machine(threads: int, repeats: int) -> dict[str, Any]:
    """What the figures were measured on."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor() or platform.machine()
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "threads": threads,
        "repeats": repeats,
        "torch": torch.__version__,
    }
