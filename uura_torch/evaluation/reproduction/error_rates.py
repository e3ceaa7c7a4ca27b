"""The experiments that are error-rate sweeps."""

from pathlib import Path
from typing import Any

from uura_torch.evaluation.reproduction.plan import SETTINGS, ReproduceConfig
from uura_torch.evaluation.sweeps.run import evaluate

_SNRS_DB = [-2, 2, 6, 10]
_SCHEMES = [
    "paper",
    "separate",
    {"name": "coupled", "label": "coupled (ML)"},
    {"name": "coupled", "label": "coupled (energy)", "options": {"detector": "energy"}},
]
# A lone sub-slot costs an eighth of a frame, and its error rates are far lower.
_SLOTS_PER_FRAME = 8


def _sweep(
    config: ReproduceConfig,
    setting: str,
    out: Path,
    frames: int = 1,
    scenario: Any = (),
    **rest: Any,
) -> None:
    evaluate(
        scenario={**SETTINGS[setting], **dict(scenario)},
        max_frames=config.num_frames * frames,
        target_errors=None,
        seed=config.seed,
        workers=config.num_workers,
        out=out,
        progress=True,
        **rest,
    )


def detection(config: ReproduceConfig, setting: str, out: Path) -> None:
    """Detection error against SNR and n0; then P_e with the count given and estimated."""
    lengths = {"snr_db": [0, 2, 4, 6, 10], "codeword_length": [60, 100]}
    _sweep(config, setting, out / "detection", _SLOTS_PER_FRAME, {"num_slots": 1}, sweep=lengths)
    counts = [
        {"name": "paper", "label": "paper, count estimated"},
        {"name": "paper", "label": "paper, count given", "known_count": True},
        {
            "name": "paper",
            "label": "paper, first sub-slot +10 dB",
            "scenario": {"first_slot_power": 10},
        },
    ]
    _sweep(config, setting, out / "count", sweep={"snr_db": _SNRS_DB}, decoders=counts)


def schemes(config: ReproduceConfig, setting: str, out: Path) -> None:
    """The three schemes at equal SNR, as in the paper, and at equal Eb/N0."""
    _sweep(config, setting, out / "schemes_snr", sweep={"snr_db": _SNRS_DB}, decoders=_SCHEMES)
    _sweep(
        config, setting, out / "schemes_ebn0", sweep={"ebn0_db": [-9, -5, -1, 3]}, decoders=_SCHEMES
    )


def codeword_length(config: ReproduceConfig, setting: str, out: Path) -> None:
    """P_e against n0 for two array sizes."""
    sweep = {"codeword_length": [12, 25, 50, 100], "num_antennas": [32, 64]}
    _sweep(config, setting, out / "codeword_length", sweep=sweep)


def users(config: ReproduceConfig, setting: str, out: Path) -> None:
    """P_e against K for two codeword lengths."""
    counts = [2, 4, 8, 16] if setting == "ladder" else [2, 5, 20, 50]
    _sweep(
        config, setting, out / "users", sweep={"num_active": counts, "codeword_length": [25, 100]}
    )
