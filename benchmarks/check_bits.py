"""What check bits give at the paper's setting: ``python -m benchmarks.check_bits figure``."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn.utils.rnn import pad_sequence

from benchmarks.survey import in_parallel
from uura_torch import Scenario, decode, detect, score, simulate
from uura_torch.cli.display import echo_table
from uura_torch.evaluation import design_check_bits, frame_interval
from uura_torch.io.atomic import atomic_path
from uura_torch.list_search.from_rows import Detected
from uura_torch.list_search.graph import Graph, stands_out
from uura_torch.list_search.rounds import find_messages
from uura_torch.list_search.scores import GainScore, NoScore
from uura_torch.model.hash_code import HashCode, spread_checks
from uura_torch.simulation import generator_for, transmit
from uura_torch.support.notices import collect

CELL, PAYLOAD, WIDTH = Scenario(power="cell"), 96, 12
OVERHEADS = (0, 12, 24, 36, 48, 60, 72, 96, 288)
"""The last fills the 32 sub-slots of the paper's coupled baseline."""
PICTURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "check_bits.png"
_NOISE = 2.0
"""That of a gain's estimate among 50 users on codewords of 100 symbols, in noise variances."""
Rule = Callable[[int, int], Sequence[int]]


def _dealt(num_slots: int, count: int, order: Sequence[int]) -> list[int]:
    """The tag, and then one bit after another to the sub-blocks of ``order`` in turn."""
    checks, turn = [min(count, WIDTH), *[0] * (num_slots - 1)], 0
    while sum(checks) < count:
        slot, turn = order[turn % len(order)], turn + 1
        if all(checks[each] == WIDTH for each in order):
            order = range(1, num_slots)
        checks[slot] += checks[slot] < WIDTH
    return checks


RULES: dict[str, Rule] = {
    "even (ours)": lambda slots, count: spread_checks([WIDTH] * slots, count),
    "the last too": lambda slots, count: _dealt(slots, count, range(slots - 1, 0, -1)),
    "first half": lambda slots, count: _dealt(slots, count, range(1, slots // 2 + 1)),
    "second half": lambda slots, count: _dealt(slots, count, range(slots // 2, slots - 1)),
    "all at the end": lambda slots, count: _dealt(slots, count, [slots - 1]),
}
"""Ways to spread the check bits of a message of so many sub-blocks."""


def decoded(scenario: Scenario, index: int) -> float:
    """P_e of the decoder ``paper`` on one test frame."""
    torch.set_num_threads(1)
    frame = simulate(scenario, generator_for("test", 0, index))
    with collect():
        result = decode(frame.y, frame.codebook, frame.noise_var, packet=frame.packet)
    return score(result.indices, frame.true_indices).p_e


def searched(scenario: Scenario, rule: str, by_gain: bool, purpose: str, index: int) -> float:
    """P_e of ML and the list search on one frame, under a ``rule``, with the gains or without."""
    torch.set_num_threads(1)
    generator, slots = generator_for(purpose, 0, index), scenario.num_slots
    frame = simulate(scenario, generator)
    code = HashCode([WIDTH] * slots, RULES[rule](slots, scenario.check_bits), seed=0)
    data = torch.randint(2**WIDTH, frame.true_indices.shape, generator=generator)
    sent = code.encode(data % 2 ** torch.tensor(code.data_bits))
    y = transmit(sent, frame.gains, frame.channels, frame.codebook, 1.0, generator)
    count = scenario.num_antennas
    lists = [Detected.of(gamma, _NOISE, count) for gamma in detect(y, frame.codebook, 1.0)]
    words = pad_sequence([each.words for each in lists], True, -1)
    gains = pad_sequence([each.gains for each in lists], True)
    presence = stands_out(gains / _NOISE, count) * (words >= 0)
    noise = torch.full((slots,), _NOISE)
    scores = [GainScore(gains, noise, count, presence) if by_gain else NoScore(presence)]
    graph = Graph(words, presence, 0 * presence, 0, [2**WIDTH] * slots, scores)
    return score(graph.along(words, find_messages(graph, code).paths), sent).p_e


def _with_interval(errors: Sequence[float]) -> dict[str, float]:
    low, high = frame_interval(errors, 2)
    return {"frames": len(errors), "p_e": float(np.mean(errors)), "low": low, "high": high}


def _tree_code(scenario: Scenario, frames: int, workers: int) -> tuple[str, list[float]]:
    """The best rule on tuning frames for a search without gains, and its P_e on the test frames."""
    rules, tuning = list(RULES)[:2], max(frames // 5, 1)
    jobs = [(scenario, rule, False, "tuning", n) for rule in rules for n in range(tuning)]
    best = rules[np.reshape(in_parallel(searched, jobs, workers), (-1, tuning)).mean(1).argmin()]
    jobs = [(scenario, best, False, "test", n) for n in range(frames)]
    return best, in_parallel(searched, jobs, workers)


def _draw(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, style in (("gains and checks", "o-"), ("checks alone", "s--")):
        own = [row for row in rows if row["line"] == name]
        places = [OVERHEADS.index(row["check_bits"]) for row in own]
        axes.plot(places, [row["p_e"] for row in own], style, label=name)
        low, high = ([row[end] for row in own] for end in ("low", "high"))
        axes.fill_between(places, low, high, alpha=0.2)
    axes.set_xticks(range(len(OVERHEADS)), [f"{n}\n{(PAYLOAD + n) // WIDTH}" for n in OVERHEADS])
    axes.set_yscale("symlog", linthresh=0.01)
    axes.set(xlabel="check bits, and sub-slots", ylabel="P_e = P_md + P_fa", ylim=(-0.001, 2.2))
    axes.set_title(f"50 users in the paper's cell, {PAYLOAD} bits of payload", fontsize=10)
    axes.legend()
    with atomic_path(path, overwrite=True) as temporary:
        figure.savefig(temporary, dpi=110)


@click.group()
def main() -> None:
    """Measure the packet with check bits."""


_frames = click.option("--frames", default=10, show_default=True, type=click.IntRange(1))
_workers = click.option("--workers", default=2, show_default=True, type=click.IntRange(1))


@main.command()
@click.option("--picture", default=PICTURE, type=Path)
@_frames
@_workers
def figure(picture: Path, frames: int, workers: int) -> None:
    """P_e against the check bits, beside a tree code of the same overhead without gains."""
    rows: list[dict] = []
    for count in OVERHEADS:
        scenario = replace(CELL, num_slots=(PAYLOAD + count) // WIDTH, check_bits=count)
        errors = in_parallel(decoded, [(scenario, n) for n in range(frames)], workers)
        lines = [("gains and checks", "even (ours)", errors)]
        if count:
            lines.append(("checks alone", *_tree_code(scenario, frames, workers)))
        for name, rule, errors in lines:
            rows.append({"line": name, "check_bits": count, "rule": rule, **_with_interval(errors)})
    echo_table(rows)
    _draw(rows, picture)


@main.command()
@_frames
@_workers
def rules(frames: int, workers: int) -> None:
    """P_e on tuning frames under each way to spread 24 check bits over 8 sub-blocks."""
    scenario, rows = replace(CELL, check_bits=24), []
    for rule in RULES:
        jobs = [(scenario, rule, True, "tuning", n) for n in range(frames)]
        checks = " ".join(map(str, RULES[rule](scenario.num_slots, scenario.check_bits)))
        rows.append(
            {"rule": rule, "checks": checks, **_with_interval(in_parallel(searched, jobs, workers))}
        )
    echo_table(rows)


@main.command()
@_frames
@_workers
def design(frames: int, workers: int) -> None:
    """P_e with as many check bits as ``uura design`` asks for."""
    rows = []
    for power in ("cell", "equal"):
        for users, antennas, slots in ((20, 32, 8), (50, 32, 8), (50, 16, 8), (80, 64, 12)):
            load = Scenario(users, antennas, num_slots=slots, power=power)
            count = design_check_bits(load)
            errors = in_parallel(
                decoded, [(replace(load, check_bits=count), n) for n in range(frames)], workers
            )
            sizes = {"power": power, "K": users, "M": antennas, "L": slots, "check_bits": count}
            rows.append({**sizes, **_with_interval(errors)})
    echo_table(rows)


if __name__ == "__main__":
    main()
