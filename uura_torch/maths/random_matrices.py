"""What white noise does to the eigenvalues of a sample covariance."""

from typing import TypeVar

from torch import Tensor

Size = TypeVar("Size", float, Tensor)


def marchenko_pastur_edge(dimensions: float, samples: Size) -> Size:
    """(1 + √(dimensions / samples))²: the largest eigenvalue of white noise over their mean."""
    return (1 + (dimensions / samples) ** 0.5) ** 2
