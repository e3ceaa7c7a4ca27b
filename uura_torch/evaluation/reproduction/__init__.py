"""The seven experiments of the paper's section V."""

from collections.abc import Callable
from pathlib import Path

from uura_torch.evaluation.reproduction import convergence, cost, error_rates
from uura_torch.evaluation.reproduction.plan import SETTINGS, ReproduceConfig
from uura_torch.io.run_folder import claim_folder
from uura_torch.support.threads import torch_threads

_RUNNERS = {
    "convergence": convergence.by_antennas,
    "step_rule": convergence.by_step_rule,
    "detection": error_rates.detection,
    "schemes": error_rates.schemes,
    "multiplications": cost.multiplications,
    "codeword_length": error_rates.codeword_length,
    "users": error_rates.users,
}
_FREE_KEYS = ("out", "workers", "frames", "experiments", "settings")


def reproduce(config: ReproduceConfig, out: Path, say: Callable[[str], None]) -> None:
    """Run each experiment in each setting into ``out/<setting>/``. Sweeps resume."""
    jobs = [(setting, name) for setting in config.settings for name in config.experiments]
    with claim_folder(out, "reproduce", config, _FREE_KEYS, SETTINGS), torch_threads(1):
        for number, (setting, name) in enumerate(jobs, 1):
            say(f"[{number}/{len(jobs)}] {name}, setting {setting}")
            _RUNNERS[name](config, setting, out / setting)
