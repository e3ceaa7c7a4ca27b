"""How true the soft outputs of ``learned`` are: ``python -m benchmarks.soft_outputs``."""

import math
from dataclasses import replace

import click
import numpy as np
import torch
from torch import Tensor

from benchmarks.survey import in_parallel, lines
from uura_torch import Scenario, bits_to_indices, decode, simulate
from uura_torch.cli.display import echo_table
from uura_torch.model.codebook import abs2
from uura_torch.simulation import SimulatedFrame, generator_for
from uura_torch.support.notices import collect

_DOUBTFUL = ("slow_fading: 0.5", "lookalikes: narrow multipath", "lookalikes: line of sight")
_CLEAR = ("slow_fading: 0.9", "learned: equal", "deployed: 30 km/h")
_EDGES = (0.0, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0)


def _true_channels(frame: SimulatedFrame) -> Tensor:
    """``[K, L, n0, M]`` with the gains; n0 is 1 in flat fading."""
    fading = frame.channels if frame.grid else frame.channels[:, None]
    return fading.permute(2, 0, 1, 3) * frame.gains.sqrt()[:, None, None, None]


def genie_channels(frame: SimulatedFrame) -> Tensor:
    """The LMMSE estimate of one who knows all messages, and each user's covariance over the frame.

    That covariance is the true channel's own, averaged over the antennas. No receiver has it.
    """
    truth = _true_channels(frame)
    words = torch.stack([frame.codebook.columns(sent).T for sent in frame.true_indices])
    factors = (words[..., None] * truth).flatten(1, 2) / truth.shape[-1] ** 0.5
    covariance = sum(own @ own.mH for own in factors) + frame.noise_var * torch.eye(
        factors.shape[1]
    )
    weighted = torch.linalg.solve(covariance, frame.y.flatten(0, 1))
    return truth @ (factors.mH @ weighted)[:, None] / truth.shape[-1] ** 0.5


def measured(scenario: Scenario, index: int, channels: bool) -> np.ndarray:
    """For one test frame: each sub-block's probability and whether it is right; or each whole row's
    squared error over its channel's energy, and the genie's."""
    torch.set_num_threads(1)
    frame = simulate(scenario, generator_for("test", 0, index))
    with collect():
        known = frame.y, frame.codebook, frame.noise_var, "learned"
        result = decode(*known, grid=frame.grid, packet=frame.packet)
    assert result.logits is not None and result.probabilities is not None
    guesses = bits_to_indices(result.logits > 0, scenario.num_bits)
    same = guesses[:, None] == frame.true_indices
    users = same.sum(2).argmax(1)
    right = same[torch.arange(len(users)), users]
    if not channels:
        guessed = result.probabilities > 0
        return torch.stack([result.probabilities[guessed], right[guessed]], 1).numpy()
    assert result.channels is not None
    whole = right.all(1)
    truth = _true_channels(frame)[users[whole]]
    estimates = result.channels[whole].view_as(truth), genie_channels(frame)[users[whole]]
    errors = [abs2(each - truth).sum((1, 2, 3)) / abs2(truth).sum((1, 2, 3)) for each in estimates]
    return torch.stack(errors, 1).numpy()


def _calibration(pairs: np.ndarray) -> dict[str, object]:
    """For each bin: the mean probability, and the share that is right. Then the mean gap."""
    bins, cells, gap = np.digitize(pairs[:, 0], _EDGES[1:-1]), {}, 0.0
    for number, edge in enumerate(_EDGES[1:]):
        own = pairs[bins == number]
        cells[f"up to {edge:g}"] = "{:.3f}/{:.3f}".format(*own.mean(0)) if len(own) else None
        gap += abs(own[:, 0].sum() - own[:, 1].sum()) / len(pairs)
    return {"sub_blocks": len(pairs), **cells, "calibration_error": gap}


@click.command()
@click.option("--frames", default=6, show_default=True, type=click.IntRange(1))
@click.option("--workers", default=2, show_default=True, type=click.IntRange(1))
def main(frames: int, workers: int) -> None:
    """The calibration on doubtful frames, and the channels' NMSE in dB on clear ones."""

    def run(scenario: Scenario, channels: bool) -> np.ndarray:
        jobs = [(scenario, n, channels) for n in range(frames)]
        return np.concatenate(in_parallel(measured, jobs, workers))

    doubtful = {line.name: line.scenario for line in lines(_DOUBTFUL)}
    doubtful["ρ = 0.4, 12 check bits"] = replace(Scenario(rho=0.4), check_bits=12)
    echo_table([{"line": name, **_calibration(run(x, False))} for name, x in doubtful.items()])
    rows = []
    for line in lines(_CLEAR):
        ours, genie = (10 * math.log10(x) for x in run(line.scenario, True).mean(0))
        rows.append({"line": line.name, "nmse_db": ours, "genie_db": genie})
    echo_table(rows)


if __name__ == "__main__":
    main()
