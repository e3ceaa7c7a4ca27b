"""Whether a sub-slot is unlike all that a trained model has seen."""

import math
from collections.abc import Iterable, Mapping

from torch import Tensor

from uura_torch.errors import RangeWarning
from uura_torch.maths.likelihood import Observation
from uura_torch.model.codebook import Codebook, abs2

# The count and the gains are estimates, so they get some room before a warning.
_COUNT_SLACK = 1.25
_SNR_SLACK_DB = 6.0
_LEAST_EXPLAINED = 0.3


Known = Mapping[str, tuple[float, float]]
"""The lowest and highest value of each size that a checkpoint was trained on."""


def _sizes_outside(known: Known, codebook: Codebook, num_antennas: int) -> dict[str, str]:
    sizes = {
        "num_antennas": num_antennas,
        "codeword_length": codebook.length,
        "num_bits": round(math.log2(codebook.size)),
    }
    return {
        key: str(size) for key, size in sizes.items() if not known[key][0] <= size <= known[key][1]
    }


def _warning(known: Known, outside: Mapping[str, str]) -> RangeWarning | None:
    if not outside:
        return None
    listed = "; ".join(
        f"{key} is {value}, trained on {known[key][0]:.4g} to {known[key][1]:.4g}"
        for key, value in outside.items()
    )
    return RangeWarning(f"outside the checkpoint's training range: {listed}")


def untrained_sizes(
    known: Known, codebooks: Iterable[Codebook], num_antennas: int
) -> RangeWarning | None:
    """The warning for an array, or for the sub-slots' ``codebooks``, outside ``known``."""
    outside: dict[str, str] = {}
    for codebook in codebooks:
        outside |= _sizes_outside(known, codebook, num_antennas)
    return _warning(known, outside)


def _are_drowned(gamma: Tensor, observation: Observation) -> bool:
    """Whether most of some sub-slot's energy is neither noise nor in ``gamma``."""
    energy, codebook = abs2(observation.samples).sum((-2, -1)), observation.codebook
    explained = codebook.length + gamma.sum(-1) * codebook.mean_energy
    return bool((explained < _LEAST_EXPLAINED * energy).any())


def outside_training_range(
    known: Known, gamma: Tensor, observation: Observation
) -> RangeWarning | None:
    """The warning for sizes, or for a solver's result ``gamma [..., 2^J]``, outside ``known``."""
    outside = _sizes_outside(known, observation.codebook, observation.num_antennas)
    weakest_db, strongest_db = known["snr_db"]
    if not math.isfinite(weakest_db):
        return None
    count = int((gamma > 10 ** (weakest_db / 10)).sum(-1).max())
    # Beyond as many users as a codeword has symbols, the count falls ever further short.
    is_short = count > observation.codebook.length
    if count > (1 if is_short else _COUNT_SLACK) * known["num_active"][1]:
        outside["num_active"] = f"about {count}" + " or more" * is_short
    elif _are_drowned(gamma, observation):
        outside["num_active"] = "too high to count (most of the energy is on no codeword)"
    for peak in gamma.amax(-1).aminmax():
        peak_db = 10 * math.log10(max(float(peak), 1e-3))
        if not weakest_db - _SNR_SLACK_DB < peak_db < strongest_db + _SNR_SLACK_DB:
            outside["snr_db"] = f"about {peak_db:.0f}"
    return _warning(known, outside)
