"""What form and training each give the detector: ``python -m benchmarks.ablation``."""

import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

from benchmarks.paired import TEST_SEED, Counts, ratio_text
from uura_torch import Codebook, Scenario, UuraWarning, detect, simulate
from uura_torch.cli.display import echo_table
from uura_torch.evaluation import frame_interval
from uura_torch.io.checkpoint import load_checkpoint
from uura_torch.layers.unrolled import Architecture, UnrolledSolver
from uura_torch.maths.likelihood import observe
from uura_torch.simulation import generator_for
from uura_torch.training import load_train_config, train
from uura_torch.training.losses import count_misses

Method = Callable[[Tensor, Codebook], Tensor]

_BATCH = 32
_GRIDS = {
    "printed": ((0.2, 0.45, 0.7, 0.85, 1.0, 1.2, 1.5), (0.2, 0.3, 0.4, 0.5, 0.6, 0.75)),
    "metric": ((0.05, 0.07, 0.1, 0.15, 0.22), (0.35, 0.6, 1.0, 1.4, 2.0)),
}
_CASES: dict[str, dict[str, Any]] = {
    "K = 50, 3 dB": {"snr_db": 3},
    "K = 50, 10 dB": {},
    "K = 50, cell gains": {"power": "cell"},
    "K = 25, 3 dB": {"snr_db": 3, "num_active": 25},
    "K = 25, 10 dB": {"num_active": 25},
    "K = 75, 3 dB": {"snr_db": 3, "num_active": 75},
    "K = 75, 10 dB": {"num_active": 75},
}


def _misses(
    method: Method, fields: dict[str, Any], purpose: str, batches: int
) -> tuple[Counts, float]:
    """Per sub-slot, the active codewords outside the top K; and milliseconds per sub-slot."""
    scenario, counts, seconds = Scenario(num_slots=1, **fields), [], 0.0
    for batch in range(batches):
        frames = [
            simulate(
                scenario,
                generator_for(purpose, TEST_SEED if purpose == "test" else 0, batch * _BATCH + i),
            )
            for i in range(_BATCH)
        ]
        start = time.perf_counter()
        gamma = method(torch.cat([frame.y for frame in frames]), frames[0].codebook)
        seconds += time.perf_counter() - start
        counts.append(
            count_misses(
                gamma, torch.cat([frame.true_gamma() for frame in frames]), scenario.num_active
            )
        )
    return torch.cat(counts).double().numpy(), 1e3 * seconds / (batches * _BATCH)


def _untrained(architecture: Architecture) -> Method:
    solver = UnrolledSolver(architecture).requires_grad_(False)

    def method(y: Tensor, codebook: Codebook) -> Tensor:
        observation = observe(y.to(torch.complex64), codebook)
        return solver(observation.zeros(), observation).gamma

    return method


def _trained(checkpoint: str | Path | None) -> Method:
    return partial(detect, noise_var=1.0, detector="unrolled", checkpoint=checkpoint)


def _best_fixed(form: str, snr_db: float) -> Method:
    """The best single η and α for this SNR, on tuning frames."""
    base = Architecture(depth=8, start="zero", metric=form == "metric")
    candidates = [
        replace(base, eta=eta, alpha=alpha) for eta, alpha in itertools.product(*_GRIDS[form])
    ]
    best = min(
        candidates, key=lambda c: _misses(_untrained(c), {"snr_db": snr_db}, "tuning", 4)[0].sum()
    )
    click.echo(f"{form}, {snr_db} dB: best fixed eta = {best.eta}, alpha = {best.alpha}")
    return _untrained(best)


def _train_variant(out: Path, *overrides: str) -> Method:
    train(load_train_config("printed", [*overrides, f"out={out}"]))
    return _trained(out)


def _forms(out: Path, batches: int) -> None:
    metric = ("model.metric=true", "model.eta=0.07")
    learned: dict[str, Method] = {
        "printed, learned": _trained("printed"),
        "metric, learned": _train_variant(out / "metric", *metric),
        "metric and momentum, learned": _train_variant(
            out / "momentum", *metric, "model.momentum=true"
        ),
        "shrinkage, untrained": _untrained(load_checkpoint("detector").layers().architecture),
        "shrinkage, learned (shipped)": _trained("detector"),
        "converged ML": partial(detect, noise_var=1.0),
    }
    for snr_db in (3, 5):
        methods = {
            **{f"{form}, best fixed": _best_fixed(form, snr_db) for form in _GRIDS},
            **learned,
        }
        found = {
            name: _misses(method, {"snr_db": snr_db}, "test", batches)[0]
            for name, method in methods.items()
        }
        rows = [
            {
                f"{snr_db} dB, {len(counts)} sub-slots": name,
                "miss rate": float(np.mean(counts / 50)),
                "95%": "{:.4f} to {:.4f}".format(*frame_interval(counts / 50)),
                "over printed, best fixed": ratio_text(counts, found["printed, best fixed"]),
                "over ML": ratio_text(counts, found["converged ML"]),
            }
            for name, counts in found.items()
        ]
        echo_table(rows)


def _shipped(out: Path, batches: int) -> None:
    rows = []
    for case, fields in _CASES.items():
        ours, our_ms = _misses(_trained(None), fields, "test", batches)
        theirs, their_ms = _misses(partial(detect, noise_var=1.0), fields, "test", batches)
        rows.append(
            {
                f"{len(ours)} sub-slots": case,
                "missed": int(ours.sum()),
                "ML missed": int(theirs.sum()),
                "ratio": ratio_text(ours, theirs),
                "time over ML": our_ms / their_ms,
            }
        )
    echo_table(rows)


@click.command()
@click.argument("table", type=click.Choice(["forms", "shipped"]))
@click.option("--batches", default=16, show_default=True, help="Test sub-slots, in batches of 32.")
@click.option("--out", default="runs/ablation", show_default=True, help="Folder for the runs.")
def ablation(table: str, batches: int, out: str) -> None:
    """Compare the layer forms (`forms`), or the shipped detector with ML (`shipped`)."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UuraWarning)
    {"forms": _forms, "shipped": _shipped}[table](Path(out), batches)


if __name__ == "__main__":
    ablation()
