"""From captures to payloads, measured: ``python -m benchmarks.captures search|scrambling|idle``."""

import importlib
import math
import tempfile
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

import uura_torch as ut
from benchmarks.survey import in_parallel
from uura_torch.cli.display import echo_table
from uura_torch.evaluation.sweeps.intervals import frame_interval
from uura_torch.frontend.radio import Radio
from uura_torch.frontend.search import FrameSearch
from uura_torch.model.slot_codebooks import SlotCodebooks
from uura_torch.simulation import generator_for
from uura_torch.simulation.capture import Capture, arrival
from uura_torch.support.notices import collect

_OFDM = ut.Ofdm(ut.ResourceGrid(12, 8), 128, 9, -6)
_LAYOUT: dict[str, Any] = {"grid": "12x8", "fft_size": 128, "prefix": 9, "first_subcarrier": -6}
_PANELS = {8: "2x2x2", 32: "4x4x2"}
_SLOTS, _BITS = 8, 96
_MOST_OFFSET_HZ = 7500


def _scenario(users: int, antennas: int) -> ut.Scenario:
    return ut.Scenario(
        num_active=users,
        panel=_PANELS[antennas],
        channel="delay_doppler",
        angular_spread_deg=15,
        speed_kmh=30,
        grid="12x8",
        power="uniform",
        codebook="shuffled_dft",
        frequency_offset_hz=350,
        timing_offset_s=1.7e-6,
    )


def _records(users: int, generator: torch.Generator) -> Tensor:
    """A 16-bit header, neighbouring 32-bit addresses, a counter below 8, and 40 zeros."""
    addresses = torch.randint(2**31, (1,), generator=generator) + torch.arange(users)
    counters = torch.randint(8, (users,), generator=generator)
    fields = torch.stack([0 * addresses + 0xA55A, addresses, counters, 0 * counters], 1)
    return ut.indices_to_bits(fields, [16, 32, 8, 40])


def _p_e(frame: ut.Frame, bits: Tensor) -> float:
    result = ut.decode(frame.y, frame.codebook, frame.noise_var, "learned", grid=frame.grid)
    decoded = ut.unscramble(result.bits) if frame.scrambled else result.bits
    return ut.score(ut.bits_to_indices(decoded, 12), ut.bits_to_indices(bits, 12)).p_e


def _load(capture: Capture, file: Path, **reading: Any) -> list[ut.Frame]:
    if not file.exists():
        capture.read(0, capture.length).tofile(file)
    known: dict[str, Any] = {
        "num_channels": capture.num_antennas,
        "num_slots": _SLOTS,
        "noise_var": 1.0,
    }
    return ut.load_frames(file, **_LAYOUT, **known, **reading)


def _frames_per_file(users: int) -> int:
    return max(4, 20 // users)


def _searched(users: int, antennas: int, split: str, index: int) -> list[dict[str, float]]:
    """One recording of several frames, each with its own start and offset."""
    torch.set_num_threads(1)
    generator, length = (
        generator_for(split, 1000 * users + antennas, index),
        _OFDM.num_samples(_SLOTS),
    )
    pauses = torch.randint(2 * length, (_frames_per_file(users) + 1,), generator=generator)
    *starts, end = ((pauses + length).cumsum(0) - length).tolist()
    offsets = ((2 * torch.rand(len(starts), generator=generator) - 1) * _MOST_OFFSET_HZ).tolist()
    bits = torch.randint(2, (len(starts), users, _BITS), generator=generator)
    frames = {
        start: arrival(_scenario(users, antennas), _OFDM, own, offset, generator)
        for start, own, offset in zip(starts, bits, offsets, strict=True)
    }
    capture, rows = Capture(end, antennas, frames, index), []
    with tempfile.TemporaryDirectory() as folder, collect() as notices:
        file = Path(folder, "capture.cf32")
        found = _load(capture, file, start="auto")
        warned = len(notices)
        for start, own, offset in zip(starts, bits, offsets, strict=True):
            near = [each for each in found if abs((each.start or 0) - start) < _OFDM.fft_size / 2]
            found = [each for each in found if not any(each is other for other in near)]
            row = {"found": len(near), "auto": 1.0}
            if near:
                error = abs((near[0].carrier_offset_hz or 0) - offset)
                row.update(auto=_p_e(near[0], own), error=error)
            # One user's frame without an error needs no comparison: the search added nothing.
            if users > 1 or row["auto"]:
                (known,) = _load(capture, file, start=start, carrier_offset_hz=offset)
                row["known"] = _p_e(known, own)
            rows.append({**row, "added": row["auto"] - row.get("known", 0.0)})
    rows[0].update(false=len(found), warned=warned)
    return rows


def _scrambled(split: str, index: int) -> dict[str, float]:
    """The same channels and noise under random messages and under scrambled records."""
    torch.set_num_threads(1)
    generator = generator_for(split, 0, index)
    kinds = {
        "random": torch.randint(2, (50, _BITS), generator=generator),
        "scrambled records": _records(50, generator),
    }
    rates = {}
    for kind, bits in kinds.items():
        mixed = kind != "random"
        sent = ut.scramble(bits) if mixed else bits
        heard = arrival(_scenario(50, 32), _OFDM, sent, 0.0, generator_for(split, 1, index))
        with tempfile.TemporaryDirectory() as folder, collect():
            capture = Capture(len(heard), 32, {0: heard}, index)
            rates[kind] = _p_e(_load(capture, Path(folder, "c.cf32"), scramble=mixed)[0], bits)
    return rates


def _idle(antennas: int, tone: tuple[float, float], seconds: float) -> dict[str, Any]:
    torch.set_num_threads(1)
    capture = Capture(round(seconds * _OFDM.sample_rate_hz), antennas, {}, antennas, tone)
    search = FrameSearch(
        Radio(capture, _OFDM), SlotCodebooks(_scenario(1, 8).make_codebook()), _SLOTS
    )
    found = len(list(search.frames())) + len(search.cut)
    return {"antennas": antennas, "tone": tone[0], "frames": found, "probes": len(search.bursts)}


def _rate(values: list[float]) -> str:
    low, high = frame_interval(values, 2.0)
    return f"{sum(values) / len(values):.4f} ({low:.4f} to {high:.4f})"


_split = click.option("--split", default="test", type=click.Choice(["test", "tuning"]))
_messages = click.option("--messages", default=2000, show_default=True, help="For each line.")
_workers = click.option("--workers", default=2, show_default=True, type=click.IntRange(1))


@click.group()
def captures() -> None:
    """Measure the path from a capture to payloads."""


@captures.command()
@click.option("--users", multiple=True, default=[1, 10, 50], type=int)
@click.option("--antennas", multiple=True, default=list(_PANELS), type=click.Choice(list(_PANELS)))
@_split
@_messages
@_workers
def search(users: list[int], antennas: list[int], split: str, messages: int, workers: int) -> None:
    """`--start auto` beside a known start and offset, on the same recordings."""
    table = []
    for size, count in ((size, count) for size in antennas for count in users):
        files = range(math.ceil(messages / count / _frames_per_file(count)))
        parts = in_parallel(_searched, [(count, size, split, n) for n in files], workers)
        rows = [row for part in parts for row in part]
        totals = {key: sum(r.get(key, 0) for r in rows) for key in ("found", "false", "warned")}
        rates = {
            "auto": _rate([row["auto"] for row in rows]),
            "known": _rate([row["known"] for row in rows]) if count > 1 else None,
            "added": sum(row["added"] for row in rows) / len(rows),
        }
        error = torch.tensor([row["error"] for row in rows if "error" in row]).median()
        line = {"antennas": size, "users": count, "frames": len(rows), **totals, **rates}
        table.append({**line, "median_offset_error_hz": float(error)})
    echo_table(table)


@captures.command()
@_split
@_messages
@_workers
def scrambling(split: str, messages: int, workers: int) -> None:
    """Scrambled records beside random messages."""
    rows = in_parallel(_scrambled, [(split, n) for n in range(math.ceil(messages / 50))], workers)
    echo_table([{"messages": kind, "p_e": _rate([r[kind] for r in rows])} for kind in rows[0]])


@captures.command()
@click.option("--seconds", default=10.0, show_default=True)
@_workers
def idle(seconds: float, workers: int) -> None:
    """Frames found in noise, and with a tone 20 dB over it between two of the subcarriers."""
    tones = (0.0, 0.0), (10.0, 2.3 / _OFDM.fft_size)
    jobs = [(antennas, tone, seconds) for antennas in _PANELS for tone in tones]
    echo_table(in_parallel(_idle, jobs, workers))


if __name__ == "__main__":
    # Workers must find the functions by name, which those of __main__ have not.
    importlib.import_module("benchmarks.captures").captures()
