"""What MMV-AMP's residual variance should be, iteration by iteration, in the large-system limit."""

import numpy as np
from scipy import special, stats

from uura_torch.support.checks import as_count, as_number

_QUANTILES = (np.arange(4000) + 0.5) / 4000


def amp_state_evolution(
    num_devices: int,
    num_active: int,
    codeword_length: int,
    num_antennas: int,
    snr_db: float,
    iterations: int = 20,
) -> list[float]:
    """τ² ← 1 + (N / n0)·mmse(τ²), in noise units, for equal gains and Gaussian codewords."""
    devices, count = (
        as_count("num_devices", num_devices, 2),
        as_count("num_antennas", num_antennas, 1),
    )
    share = as_count("num_active", num_active, 1, devices - 1) / devices
    load, gain = (
        devices / as_count("codeword_length", codeword_length, 1),
        10 ** (as_number("snr_db", snr_db, -100, 100) / 10),
    )
    # Weighting by ‖row‖² turns Gamma(M) into Gamma(M + 1).
    energies = stats.gamma.ppf(_QUANTILES, count + 1)
    noises = [1 + load * share * gain]
    for _ in range(as_count("iterations", iterations, 1) - 1):
        noise = noises[-1]
        odds = energies * gain / noise - count * np.log1p(gain / noise) + special.logit(share)
        recovered = gain**2 / (gain + noise) * special.expit(odds).mean()
        noises.append(1 + load * share * (gain - recovered))
    return [float(noise) for noise in noises]
