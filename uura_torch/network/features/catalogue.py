"""The names of the built-in features, in the order of the columns that stored receivers have.

A name that ends in ``_head`` or ``_tail`` says which end predicts the other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from uura_torch.network.features import evidence, node_features, pair_features
from uura_torch.network.features.pairs import HEAD, TAIL, PairView
from uura_torch.network.features.sides import Sides

PairFunction = Callable[[PairView], Tensor]
NodeFunction = Callable[[Sides], Tensor | float]
NODE_PREFIX = "node."
_ENDS = {"head": HEAD, "tail": TAIL}


def _named(*functions: Any) -> dict[str, Any]:
    return {function.__name__: function for function in functions}


def _from_both_ends(*functions: Any) -> dict[str, PairFunction]:
    """All ``functions`` from the head, and then all from the tail."""
    return {
        f"{function.__name__}_{name}": partial(function, end=end)
        for name, end in _ENDS.items()
        for function in functions
    }


STEP_EVIDENCE: dict[str, PairFunction] = {
    **_from_both_ends(evidence.forecast),
    **_from_both_ends(evidence.bridge),
    **_from_both_ends(evidence.beams),
    **_from_both_ends(evidence.covariance),
    **_from_both_ends(evidence.forecast_at_any_phase),
    **_from_both_ends(evidence.direction),
    **_from_both_ends(evidence.doppler),
    **_named(evidence.doppler_within, evidence.same_drift, evidence.channel_model),
}
"""About the step across the cut. These lead their rivals at the head and at the tail in turn."""
WHOLE_EVIDENCE: dict[str, PairFunction] = {
    **_named(evidence.whole_covariances, evidence.whole_spectra, evidence.whole_directions),
    **_from_both_ends(evidence.past_a_collision),
}
"""About all of one side and all of the other, which shows a crossing of two tracks best."""
EVIDENCE = STEP_EVIDENCE | WHOLE_EVIDENCE

PAIR_FUNCTIONS: dict[str, PairFunction] = {
    **_from_both_ends(
        pair_features.forecast_misfit,
        pair_features.forecast_cosine,
        pair_features.forecast_phase_error,
        pair_features.forecast_significance,
        pair_features.forecast_rest,
        pair_features.forecast_amplitude_error,
        pair_features.forecast_match,
    ),
    **_from_both_ends(
        pair_features.beam_misfit,
        pair_features.beam_fit_at_any_gain,
        pair_features.beam_match,
        pair_features.beam_alignment,
        pair_features.beam_shape,
    ),
    **_from_both_ends(pair_features.bridge_misfit, pair_features.bridge_significance),
    **{
        f"{function.__name__}_of_{channels}": partial(function, channels=channels)
        for channels in pair_features.CHANNELS
        for function in (pair_features.cosine, pair_features.parallel)
    },
    **_named(pair_features.likeness, pair_features.unlikeness, pair_features.likeness_significance),
    **_from_both_ends(pair_features.lookalikes),
    **_named(
        pair_features.spectrum_gap,
        pair_features.smooth_spectrum_gap,
        pair_features.gain_ratio,
        pair_features.gain_gap,
        pair_features.doppler_gap,
        pair_features.delay_gap,
        pair_features.doppler_spread_gap,
        pair_features.delay_spread_gap,
        pair_features.linked,
        pair_features.shared_step,
        pair_features.has_channel_model,
    ),
}
NODE_FUNCTIONS: dict[str, NodeFunction] = {
    NODE_PREFIX + name: function for name, function in _named(*node_features.ALL).items()
}

_STEPS = list(STEP_EVIDENCE)
LEADING_END = {name: place % 2 for place, name in enumerate(_STEPS)}
"""The end among whose rivals each piece of evidence is ranked."""
NAMES = (
    *(f"{name}.{use}" for use in ("score", "exchange") for name in _STEPS),
    *(f"{name}.lead" for name in (*_STEPS[0::2], *_STEPS[1::2])),
    *PAIR_FUNCTIONS,
    *(f"{name}.{use}" for use in ("score", "exchange") for name in WHOLE_EVIDENCE),
    *NODE_FUNCTIONS,
)
"""All built-in features."""
FIRST_NAMES = NAMES[:155]
"""Those of a receiver that was stored without its names."""
SPARED = (
    "bridge_*",
    "past_a_collision_*",
    "whole_covariances.*",
    "whole_directions.*",
    "covariance_*.exchange",
    "forecast_at_any_phase_*.exchange",
    "direction_*.exchange",
    "doppler*.exchange",
    "same_drift.exchange",
    "channel_model.exchange",
    "*_of_previous_head",
    "*_of_previous_tail",
)
"""The patterns of those that the shipped receiver does without."""

_TWOS = list(zip(_STEPS[0:-1:2], _STEPS[1::2], strict=True))
SCORES: tuple[tuple[str, ...], ...] = (
    *((f"{head}.score", f"{tail}.score") for head, tail in _TWOS[:3]),
    ("channel_model.score",),
    *((f"{head}.exchange", f"{tail}.exchange") for head, tail in _TWOS),
    *((f"{name}.exchange",) for name in WHOLE_EVIDENCE),
)
"""The mean of each group is also given to the link in nats, if it has all of the group's features.
It cannot do without the first."""
