"""A few tuning frames of every setting in docs/results.md: ``python -m benchmarks.survey``.

Steer changes to the receiver by it. Each line stands beside the same frames of the stored run.
"""

import json
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import torch
from loky import get_reusable_executor

from benchmarks.swaps import PARTS, swapped
from uura_torch import ModelWarning, Scenario, decode, score, simulate
from uura_torch.cli.display import echo_table
from uura_torch.evaluation.sweeps.calibration import CONFIDENT
from uura_torch.evaluation.sweeps.run import load_plan
from uura_torch.io.atomic import write_text
from uura_torch.simulation import generator_for
from uura_torch.support.notices import collect

STORED = Path(__file__).with_name("survey.json")
_VERSION = 1
_STANDARD = {100: (-13.2, 4), 300: (-13.0, 1), 500: (-12.6, 1), 800: (-11.8, 1)}
# Each sweep of the manual, its overrides, and the frames of each of its lines.
_SWEEPS: list[tuple[str, Sequence[str], int]] = [
    ("deployed", (), 4),
    ("late", (), 2),
    ("grid", (), 4),
    ("grid_harder", (), 3),
    ("noise", (), 4),
    ("learned", (), 6),
    ("unseen", (), 4),
    ("slow_fading", ("sweep.rho=[0.5,0.6,0.9]",), 6),
    ("independent_ladder", (), 10),
    ("spatial", ("decoders=[learned]",), 10),
    ("lookalikes", (), 5),
    *(
        ("standard_point", (f"scenario.num_active={count}", f"scenario.ebn0_db={level}"), frames)
        for count, (level, frames) in _STANDARD.items()
    ),
]


class Line(NamedTuple):
    """One setting."""

    name: str
    scenario: Scenario
    known_count: bool
    frames: int


def lines(words: Sequence[str] = ()) -> list[Line]:
    """The lines whose name holds any of ``words``, or all. Each setting of a sweep is one line."""
    found = {}
    for sweep, overrides, frames in _SWEEPS:
        plan = load_plan(sweep, overrides, {"with_paper": False, "with_genie": False})
        for point in plan.config.points():
            for line in (each for each in plan.lines if not each.is_reference):
                scenario = line.scenario(plan.config.scenario, point)
                values = [scenario.num_active] if sweep == "standard_point" else point.values()
                label = line.label.removeprefix("tracking").removeprefix("learned").split()
                name = " ".join([f"{sweep}:", *label, *map(str, values)])
                found[name] = Line(name, scenario, line.known_count, frames)
    return [
        line for line in found.values() if not words or any(word in line.name for word in words)
    ]


def measure(line: Line, index: int, without: frozenset[str]) -> dict[str, float]:
    """The figures of one tuning frame, from the shipped receiver ``without`` some parts."""
    torch.set_num_threads(1)
    frame = simulate(line.scenario, generator_for("tuning", 0, index))
    count, receiver = line.scenario.num_active if line.known_count else None, swapped(without)
    known = frame.codebook, frame.noise_var, "learned", count, frame.slot_power, receiver
    start = time.process_time()
    with collect() as notices:
        result = decode(frame.y, *known, grid=frame.grid)
    seconds, sent = time.process_time() - start, frame.true_indices
    sure = score(result.indices[result.confidence > CONFIDENT], sent)
    return {
        "p_e": round(score(result.indices, sent).p_e, 4),
        "sure": sure.listed,
        "sure_wrong": sure.false,
        "model_warning": any(isinstance(notice, ModelWarning) for notice in notices),
        "seconds": round(seconds, 2),
    }


def in_parallel(function: Any, jobs: Iterable[tuple[Any, ...]], workers: int) -> list[Any]:
    """``function`` on each job's arguments, in order."""
    pool = get_reusable_executor(workers)
    return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


def summary(frames: Sequence[dict[str, float]]) -> dict[str, float]:
    sums = {key: sum(frame[key] for frame in frames) for key in frames[0]}
    return {**sums, "p_e": sums["p_e"] / len(frames), "seconds": sums["seconds"] / len(frames)}


@click.command()
@click.argument("words", nargs=-1)
@click.option("--without", multiple=True, type=click.Choice(PARTS), help="Swap a part out.")
@click.option("--frames", type=click.IntRange(1), help="Frames of each line, for its own number.")
@click.option("--workers", default=2, show_default=True, type=click.IntRange(1))
@click.option("--stored", default=STORED, type=Path, help="The earlier run.")
@click.option("--store", is_flag=True, help="Replace these lines of the earlier run.")
def survey(
    words: Sequence[str],
    without: Sequence[str],
    frames: int | None,
    workers: int,
    stored: Path,
    store: bool,
) -> None:
    """Run the lines whose name holds any of WORDS, or all of them."""
    earlier = json.loads(stored.read_text(encoding="utf-8"))["lines"] if stored.exists() else {}
    if not (chosen := lines(words)):
        raise click.UsageError(f"no line's name holds any of: {', '.join(words)}")
    if store and without:
        raise click.UsageError("a run --without a part is no run to --store")
    counts = [frames or line.frames for line in chosen]
    jobs = [
        (line, n, frozenset(without))
        for line, count in zip(chosen, counts, strict=True)
        for n in range(count)
    ]
    results, rows = iter(in_parallel(measure, jobs, workers)), []
    for line, count in zip(chosen, counts, strict=True):
        now, before = [next(results) for _ in range(count)], earlier.get(line.name, [])
        then = summary(before[:count]) if len(before) >= count else {}
        pairs = ({key: value, f"{key}_then": then.get(key)} for key, value in summary(now).items())
        rows.append(
            {
                "line": line.name,
                "frames": count,
                **{k: v for pair in pairs for k, v in pair.items()},
            }
        )
        earlier[line.name] = now
    echo_table(rows)
    if store:
        entries = ",\n".join(
            f"{json.dumps(name)}: {json.dumps(run)}" for name, run in earlier.items()
        )
        write_text(stored, f'{{"version": {_VERSION}, "lines": {{\n{entries}\n}}}}\n')


if __name__ == "__main__":
    survey()
