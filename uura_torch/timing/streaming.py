"""What a push costs, and whether that stays level."""

import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any

import psutil
from torch import Tensor

from uura_torch.api.decoding import Stream, decode
from uura_torch.api.listening import Listening
from uura_torch.simulation import Scenario, generator_for, simulate
from uura_torch.simulation.traffic import Cell, traffic
from uura_torch.timing.timing import Rows, quietly

_CELL = Scenario(
    channel="uma",
    grid="12x8",
    panel="4x4x2",
    speed_kmh=30,
    power="uniform",
    codebook="shuffled_dft",
    frequency_offset_hz=350,
    timing_offset_s=1.7e-6,
)
_PART = 100
"""A row stands for so many sub-slots. The air then repeats, so that all rows have the same work."""


def _rows(name: str, receiver: Any, air: Iterator[Tensor], parts: int) -> Rows:
    """A whole frame is decoded after every 20 pushes, so that both meet the same machine."""
    frame, rows = simulate(_CELL, generator_for("test", 0)), []
    for part in range(parts):
        pushes, wholes = [], []
        for number, y in enumerate(islice(air, _PART)):
            start = time.perf_counter()
            quietly(partial(receiver.push, y))
            pushes.append((middle := time.perf_counter()) - start)
            if number % 20 == 10:
                quietly(lambda: decode(frame.y, frame.codebook, 1.0, "learned", grid=frame.grid))
                wholes.append(time.perf_counter() - middle)
        rows.append(
            {
                "receiver": name,
                "sub_slots": (part + 1) * _PART,
                "push_ms": 1e3 * statistics.mean(pushes),
                "share_of_a_decode": statistics.mean(pushes) / statistics.mean(wholes),
                "process_mb": psutil.Process().memory_info().rss / 1e6,
            }
        )
    return rows


def stream(repeats: int) -> Rows:
    """A push with 50 users on the panel, beside the decode of their frame of 8 sub-slots."""
    frame = simulate(replace(_CELL, num_slots=_PART), generator_for("test", 0))
    receiver, air = Stream(frame.codebook, 1.0, "learned", grid=frame.grid), frame.y
    del frame
    return _rows("Stream", receiver, cycle(air), repeats)


def listen(repeats: int) -> Rows:
    """The same for ``listen``, with 30 messages on the air, over 100 sub-slots for each repeat."""
    scenario = replace(_CELL, arrival_rate=3.75, arrival_slots=25)
    air = list(islice(traffic([Cell(scenario)], generator_for("test", 0)), _PART))
    return _rows("listen", Listening(scenario.make_codebook(), 1.0, 8, "12x8"), cycle(air), repeats)
