"""Fit the confidence of ``tracking`` and ``learned``: ``python -m train.calibrate``.

It prints the two lines at the end of uura_torch/decoders/tracking/confidence.py.
"""

import importlib
import math
from collections import defaultdict
from pathlib import Path

import click
import torch
from torch import Tensor

from train.survey import Line, in_parallel, lines
from uura_torch.cli.display import echo_table
from uura_torch.decoders.tracking.confidence import Doubts
from uura_torch.evaluation.sweeps.calibration import CONFIDENT
from uura_torch.model.messages import ERASED, agreements
from uura_torch.support.notices import collect

_SEED = 1
"""The survey uses seed 0, so it stays a check of the fit."""
# Wrong messages are what the fit needs, so the lines that have many get more frames.
_FRAMES = {"lookalikes": 16, "0.5": 12, "0.6": 8, "learned:": 8, "spatial": 16, "ladder": 12}
_OTHER_FRAMES = 2
_MARGIN = 1.5
"""The factor on the odds of being wrong: a rating should rather promise too little."""
_SKIPPED = ("standard_point: tracking 500", "standard_point: tracking 800", "noise", "grid:")


def _examples(line: Line, index: int) -> dict[str, Tensor]:
    """For each kind of result, the features of its whole rows and then whether each is wrong."""
    frame, stream, decoder = line.start(_SEED, index)
    found = defaultdict(list)

    def note(kind: str, indices: Tensor, doubts: Doubts) -> None:
        sent = frame.true_indices[:, : indices.shape[1]]
        wrong = (agreements(indices, sent) < indices.shape[1]).all(1)
        rows = torch.cat([doubts.features(), wrong[:, None]], 1)
        found[kind].append(rows[(indices != ERASED).all(1) & doubts.is_user])

    with collect():
        for y in frame.y:
            stream.push(y)
            classes, doubts = decoder.provisional(stream._progress.state)
            note("PROVISIONAL", classes.indices, doubts)
        with torch.inference_mode():
            verdict = decoder.final_pass(stream._progress.state)
    if verdict is not None:
        note("FINAL", verdict.users.indices, verdict.doubts)
    return {kind: torch.cat(rows) for kind, rows in found.items()}


def fit(examples: Tensor) -> Tensor:
    """The logistic regression of the last column on the others, by Newton's method."""
    inputs, wrong = examples[:, :-1], examples[:, -1]
    weights = inputs.new_zeros(inputs.shape[1])
    for _ in range(50):
        chance = (inputs @ weights).sigmoid()
        curvature = inputs.T @ (inputs * (chance * (1 - chance))[:, None])
        weights += torch.linalg.solve(curvature, inputs.T @ (wrong - chance))
    weights[-1] += math.log(_MARGIN)
    return weights


@click.command()
@click.option("--workers", default=2, show_default=True, type=click.IntRange(1))
@click.option("--examples", type=Path, help="Keep the examples in this file, or reuse it.")
def calibrate(workers: int, examples: Path | None) -> None:
    """Fit on tuning frames of the survey's lines, and show each line's sure messages."""
    if examples is not None and examples.exists():
        data = torch.load(examples, weights_only=True)
    else:
        jobs = [
            (line, index)
            for line in lines()
            if not line.name.startswith(_SKIPPED)
            for index in range(
                next((n for word, n in _FRAMES.items() if word in line.name), _OTHER_FRAMES)
            )
        ]
        data = [
            (line.name, found)
            for (line, _), found in zip(jobs, in_parallel(_examples, jobs, workers), strict=True)
        ]
        if examples is not None:
            torch.save(data, examples)
    for kind in ("PROVISIONAL", "FINAL"):
        by_line: dict[str, list[Tensor]] = defaultdict(list)
        for name, found in data:
            by_line[name] += [found[kind]] if kind in found else []
        joined = {name: torch.cat(parts) for name, parts in by_line.items() if parts}
        weights, rows = fit(torch.cat(list(joined.values()))), []
        for name, own in joined.items():
            chance, wrong = (own[:, :-1] @ weights).sigmoid(), own[:, -1]
            sure = chance < 1 - CONFIDENT
            counts = {"rows": len(own), "wrong": int(wrong.sum()), "expected": float(chance.sum())}
            rows.append(
                {
                    "line": name,
                    **counts,
                    "sure": int(sure.sum()),
                    "sure_wrong": int(wrong[sure].sum()),
                }
            )
        echo_table(rows)
        click.echo(f"{kind} = ({', '.join(f'{x:.3f}' for x in weights)})")


if __name__ == "__main__":
    # Workers must find the functions by name, which those of __main__ have not.
    importlib.import_module("train.calibrate").calibrate()
