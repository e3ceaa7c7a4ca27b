"""How well a codeword's gain fits a class."""

from torch import Tensor

MISS_SCORE = -7.0
"""Log-likelihood of "this class's codeword was not detected", against 0 for a perfect fit."""


def gain_scores(distances: Tensor, gamma: Tensor, counts: Tensor, num_antennas: int) -> Tensor:
    """Log-likelihoods ``[..., K, S]`` from squared distances to centres of ``counts`` points.

    ln γ̂ of a codeword with gain γ (in noise units) has a variance of (1 + 1/γ)² / M.
    """
    variance = (1 + 1 / gamma[..., None, :].clamp(min=0.25)).square() / num_antennas
    return -distances / (2 * variance * (1 + 1 / counts[..., None]))
