"""The unit of work of a sweep: one frame, through every contender that still needs it."""

import threading
from typing import NamedTuple

from uura_torch.errors import InputError
from uura_torch.evaluation.references.genie import genie_indices
from uura_torch.evaluation.sweeps.config import GENIES, Contender
from uura_torch.evaluation.sweeps.metrics import Figures, Run, measure, run_callable, run_stream
from uura_torch.simulation import Scenario, SimulatedFrame, generator_for, simulate
from uura_torch.support.notices import collect
from uura_torch.support.threads import torch_threads

# Thread counts and Sionna's seed belong to the process, so a worker with
# several threads must still take its tasks one at a time.
_ONE_AT_A_TIME = threading.Lock()


class Task(NamedTuple):
    """Frame number ``frame`` of sweep point ``point``."""

    point: int
    frame: int
    purpose: str
    seed: int
    entries: list[tuple[Contender, Scenario]]


def _run(contender: Contender, scenario: Scenario, frame: SimulatedFrame) -> Run:
    count = scenario.num_active if contender.known_count else None
    if callable(contender.decoder):
        return run_callable(frame, contender.decoder, count, contender.options)
    if contender.decoder in GENIES:
        return Run(genie_indices(frame, GENIES[contender.decoder]))
    code = {"parity": scenario.parity} if contender.decoder == "coupled" else {}
    return run_stream(frame, contender.decoder, count, {**contender.options, **code})


def run_task(task: Task) -> dict[str, Figures | str]:
    """Each contender's figures by label, or its reason for refusing the frame."""
    results: dict[str, Figures | str] = {}
    frames: dict[str, SimulatedFrame] = {}
    with _ONE_AT_A_TIME, torch_threads(1):
        for contender, scenario in task.entries:
            key = repr(scenario)
            if key not in frames:
                frames[key] = simulate(scenario, generator_for(task.purpose, task.seed, task.frame))
            with collect() as notices:
                try:
                    figures = measure(_run(contender, scenario, frames[key]), frames[key])
                except InputError as error:
                    results[contender.label] = str(error)
                    continue
            results[contender.label] = {**figures, "warned": int(bool(notices))}
    return results
