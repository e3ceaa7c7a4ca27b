"""Comparing two methods on the same frames."""

import numpy as np
from numpy.typing import NDArray
from scipy import stats

TEST_SEED = 1

Counts = NDArray[np.float64]


def ratio_text(ours: Counts, theirs: Counts) -> str:
    """Σ ours / Σ theirs with a 95% paired bootstrap interval over frames."""
    if np.count_nonzero(theirs) < 10:
        return f"{ours.sum():g} against {theirs.sum():g}"
    interval = stats.bootstrap(
        (ours, theirs),
        lambda a, b, axis: a.sum(axis) / np.maximum(b.sum(axis), 1e-12),
        paired=True,
        method="percentile",
        n_resamples=2000,
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return f"{ours.sum() / theirs.sum():.3f} ({interval.low:.3f} to {interval.high:.3f})"
