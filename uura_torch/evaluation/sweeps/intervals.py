"""Confidence intervals with the frame as the unit, since errors within a frame go together."""

from typing import Any

import numpy as np
from scipy import special

from uura_torch.errors import InputError
from uura_torch.support.checks import as_positive

_TAIL = 0.025
# Without it the intervals for rare, independent errors cover 99% of the time.
_EXTRA_FREEDOM = 4


def unseen_share(num_frames: int) -> float:
    """The largest share of frames that ``num_frames`` can miss altogether, at 95%."""
    return 1 - _TAIL ** (1 / max(num_frames, 1))


def _jeffreys(share: float, size: float, maximum: float) -> tuple[float, float]:
    """The interval of a ``share`` that was seen in ``size`` trials, scaled to ``maximum``."""
    low, high = special.betaincinv(size * share + 0.5, size * (1 - share) + 0.5, [_TAIL, 1 - _TAIL])
    return maximum * min(float(low), share), maximum * max(float(high), share)


def frame_interval(
    values: Any, maximum: float = 1.0, trials: float | None = None
) -> tuple[float, float]:
    """95% interval for the mean of per-frame rates that lie in ``[0, maximum]``.

    This is a Jeffreys interval at the effective sample size p(1 - p) / Var(mean), reduced for
    the variance's own uncertainty. If all frames agree, as when none has an error, there is no
    variance to go by. A frame then counts as so many independent ``trials``, such as its messages;
    without that number it is a single all-or-nothing trial.
    """
    shares = np.asarray(values, dtype=float).ravel() / maximum
    if len(shares) == 0 or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"frame_interval needs at least one value, all between 0 and {maximum:g}")
    count, mean = len(shares), float(shares.mean())
    if np.ptp(shares) == 0 and trials:
        return _jeffreys(mean, count * as_positive("trials", trials) * maximum, maximum)
    if np.ptp(shares) == 0:
        unseen = unseen_share(count)
        return maximum * mean * (1 - unseen), maximum * (mean + (1 - mean) * unseen)
    # Satterthwaite: a variance that rests on a few bad frames has few degrees of freedom.
    kurtosis = float(((shares - mean) ** 4).mean() / shares.var() ** 2)
    freedom = min(count - 1, 2 * count / max(kurtosis - 1, 1e-9) + _EXTRA_FREEDOM)
    size = mean * (1 - mean) * count / shares.var(ddof=1)
    size *= (special.ndtri(_TAIL) / special.stdtrit(freedom, _TAIL)) ** 2
    return _jeffreys(mean, size, maximum)


def paired_interval(first: Any, second: Any, trials: float | None = None) -> tuple[float, float]:
    """95% interval for the mean of ``first`` less ``second``, the P_e of the same frames.

    ``trials`` is as for :func:`frame_interval`.
    """
    if np.shape(first) != np.shape(second):
        raise InputError("paired_interval needs two values for each frame")
    differences = np.subtract(first, second)
    if trials and differences.size and np.ptp(differences) == 0:
        # Either may have erred where the other did not, as often as an error can go unseen.
        common, reach = float(differences.mean()), frame_interval(0 * differences, 2, trials)[1]
        return common - reach, common + reach
    low, high = frame_interval(differences + 2, 4)
    return low - 2, high - 2
