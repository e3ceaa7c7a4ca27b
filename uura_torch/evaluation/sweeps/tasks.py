"""The unit of work of a sweep: one frame, through every contender that still needs it."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import torch

from uura_torch.errors import InputError
from uura_torch.evaluation.references.genie import genie_indices
from uura_torch.evaluation.references.tracking_genie import tracking_genie_indices
from uura_torch.evaluation.rivals.pilots import PILOTS, pilot_scheme
from uura_torch.evaluation.sweeps.arrivals import arrival_figures
from uura_torch.evaluation.sweeps.config import GENIES, TRACKING_GENIE, Contender
from uura_torch.evaluation.sweeps.detection import detection_figures
from uura_torch.evaluation.sweeps.journal import Point
from uura_torch.evaluation.sweeps.metrics import (
    Figures,
    Run,
    error_figures,
    measure,
    run_callable,
    run_stream,
    run_whole,
)
from uura_torch.evaluation.sweeps.schemes import Scheme, run_scheme
from uura_torch.simulation import Scenario, SimulatedFrame, generator_for, simulate
from uura_torch.simulation.channel_file import ChannelFile
from uura_torch.support.memory import explained_memory
from uura_torch.support.notices import collect
from uura_torch.support.threads import torch_threads

# Thread counts and Sionna's seed belong to the process, so a worker with several threads must
# still take its tasks one at a time.
_ONE_AT_A_TIME = threading.Lock()
# Half of the way round the streams of a purpose, beyond those of any frame.
_FILE_STREAMS = 2**28


class Task(NamedTuple):
    """Frame number ``frame`` of sweep point ``point``."""

    point: Point
    frame: int
    purpose: str
    seed: int
    entries: list[tuple[Contender, Scenario]]
    with_stream: bool = True

    def generator(self) -> torch.Generator:
        """A fresh stream of this frame's random numbers."""
        return generator_for(self.purpose, self.seed, self.frame)

    def with_drawn_files(self) -> "Task":
        """With this frame's channels in place of a file of them, which a worker need not get."""
        entries = []
        for line, scenario in self.entries:
            # The number of arrivals is only known once the frame is drawn.
            if isinstance(line.channel, ChannelFile) and scenario.arrival_rate is None:
                own = generator_for(self.purpose, self.seed, _FILE_STREAMS + self.frame)
                line = line._replace(channel=line.channel(scenario, own).clone())
            entries.append((line, scenario))
        return self._replace(entries=entries)


def _figures(
    task: Task, contender: Contender, scenario: Scenario, draw: Callable[[], SimulatedFrame]
) -> Figures:
    decoder, options = contender.decoder, contender.options
    count = scenario.num_active if contender.known_count else None
    if decoder == PILOTS:
        decoder, options = pilot_scheme(**options), {}
    if isinstance(decoder, Scheme):
        found, seconds = run_scheme(
            decoder, scenario, task.generator(), contender.channel, count, options
        )
        return {**error_figures(found), "seconds": seconds}
    frame = draw()
    if frame.first_slots is not None:
        return arrival_figures(frame, decoder, options)
    if contender.detects:
        return detection_figures(frame, scenario, decoder, options)
    if callable(decoder):
        run = run_callable(frame, decoder, count, options)
    elif decoder in GENIES:
        run = Run(genie_indices(frame, GENIES[decoder]))
    elif decoder == TRACKING_GENIE:
        run = Run(tracking_genie_indices(frame))
    else:
        code = {"parity": scenario.parity} if decoder == "coupled" else {}
        runner = run_stream if task.with_stream else run_whole
        run = runner(frame, decoder, count, {**options, **code})
    return measure(run, frame)


def run_task(task: Task) -> dict[str, Figures | str]:
    """Each contender's figures by label, or its reason for refusing the frame."""
    results: dict[str, Figures | str] = {}
    frames: dict[str, SimulatedFrame] = {}

    def draw() -> SimulatedFrame:
        if (key := repr(scenario)) not in frames:
            frames[key] = simulate(scenario, task.generator(), contender.channel)
        return frames[key]

    with _ONE_AT_A_TIME, torch_threads(1):
        for contender, scenario in task.entries:
            if not isinstance(contender.decoder, Scheme) and contender.decoder != PILOTS:
                # A frame that cannot be drawn is no decoder's fault, and ends the sweep.
                draw()
            try:
                with collect() as notices, explained_memory(contender.label):
                    figures = _figures(task, contender, scenario, draw)
                results[contender.label] = {**figures, "warned": int(bool(notices))}
            except InputError as error:
                results[contender.label] = str(error)
    return results
