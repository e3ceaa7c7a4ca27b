"""Multiplications per frame against n0: the paper's Table I beside a count of what really runs."""

import warnings
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from uura_torch.api.decoding import decode
from uura_torch.errors import UuraWarning
from uura_torch.evaluation.reports.plots import save_figure
from uura_torch.evaluation.reproduction.counter import MultiplicationCounter
from uura_torch.evaluation.reproduction.plan import SETTINGS, ReproduceConfig
from uura_torch.io.tables import write_csv
from uura_torch.model.tree_code import PAPER_PARITY
from uura_torch.simulation import Scenario, generator_for, simulate

# The paper's own iteration count for M = 32.
_ITERATIONS = 65
_LENGTHS = [50, 100, 150]
_CASES = {
    "paper": ("paper", {}),
    "separate": ("separate", {}),
    "coupled (energy)": ("coupled", {"detector": "energy"}),
    "coupled (ML)": ("coupled", {}),
}


def printed_cost(decoder: str, scenario: Scenario) -> float:
    """The expression inside O(·) in Table I, with every constant taken as 1."""
    k, m, n, slots = (
        scenario.num_active,
        scenario.num_antennas,
        scenario.codeword_length,
        scenario.num_slots,
    )
    if decoder == "paper":
        return n**2 * m * slots + _ITERATIONS * (slots - 1) * (n**2 + k**2)
    if decoder == "separate":
        return slots * (n**2 * m + _ITERATIONS * n**2 + m * k**3)
    parity = scenario.parity or []
    wrong_paths = sum(
        k ** (last - first) * (k - 1) * 2.0 ** -sum(parity[first - 1 : last])
        for last in range(2, slots)
        for first in range(2, last + 1)
    )
    return scenario.codebook_size * n * slots * m**2 + k * (slots - 1) + k * wrong_paths


def _counted_cost(decoder: str, options: dict, scenario: Scenario, seed: int) -> float:
    frame = simulate(scenario, generator_for("test", seed))
    with (
        warnings.catch_warnings(action="ignore", category=UuraWarning),
        MultiplicationCounter() as counter,
    ):
        decode(frame.y, frame.codebook, frame.noise_var, decoder, **options)
    return counter.total


def multiplications(config: ReproduceConfig, setting: str, out: Path) -> None:
    """The paper's fifth experiment, on one frame per point."""
    figure, rows = Figure(figsize=(7.5, 3.6), layout="constrained"), []
    axes = figure.subplots()
    for label, (decoder, options) in _CASES.items():
        base = Scenario(**SETTINGS[setting])
        if decoder == "coupled":
            base = replace(base, parity=list(PAPER_PARITY), num_slots=len(PAPER_PARITY))
        scenarios = [replace(base, codeword_length=length) for length in _LENGTHS]
        counted = [_counted_cost(decoder, options, scenario, config.seed) for scenario in scenarios]
        # Table I's entry for CURA is that of the energy detector.
        printed = [None if label == "coupled (ML)" else printed_cost(decoder, s) for s in scenarios]
        (line,) = axes.semilogy(_LENGTHS, counted, "o-", label=f"{label}, counted")
        if None not in printed:
            axes.semilogy(
                _LENGTHS, printed, "--", color=line.get_color(), label=f"{label}, Table I"
            )
        names = ("codeword_length", "printed", "counted")
        rows += [
            {"decoder": label, **dict(zip(names, row, strict=True))}
            for row in zip(_LENGTHS, printed, counted, strict=True)
        ]
    axes.set(xlabel="codeword length n0", ylabel="multiplications per frame")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8)
    write_csv(out / "multiplications.csv", rows)
    save_figure(figure, out / "multiplications")
