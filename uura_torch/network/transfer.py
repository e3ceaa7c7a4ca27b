"""Weights and parts of a layer as they go into a file or into another receiver."""

from collections.abc import Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor, nn

from uura_torch.layers import GradientStep, SoftThreshold
from uura_torch.network.beams import BeamForecaster
from uura_torch.network.detect import Detect
from uura_torch.network.features import catalogue
from uura_torch.network.features.feature_set import FeatureSet
from uura_torch.network.layer import ReceiverLayer
from uura_torch.network.link import Link
from uura_torch.network.observe import Observe
from uura_torch.network.parts import FEATURES
from uura_torch.network.smooth import Smooth
from uura_torch.network.verify import Verify

PLACES: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "gradient_step": (GradientStep, ("detect.gradient_step", "opening.gradient_step")),
    "soft_threshold": (SoftThreshold, ("detect.soft_threshold", "opening.soft_threshold")),
    "detect": (Detect, ("detect", "opening")),
    "observe": (Observe, ("observe",)),
    "beams": (BeamForecaster, ("beams",)),
    "link": (Link, ("link",)),
    "verify": (Verify, ("verify",)),
    "smooth": (Smooth, ("smooth",)),
}
"""For each role of ``custom``: our own class, and where its instances lie in a layer."""


def own_parts(layer: ReceiverLayer) -> dict[str, Any]:
    """The name of each class of a user's in ``layer``, by its role; and a user's features."""
    names: dict[str, Any] = {}
    for role, (ours, places) in PLACES.items():
        if (kind := type(layer.get_submodule(places[0]))) is not ours:
            names[role] = kind.__name__
    own = [name for name in layer.features.own if name in layer.features.names]
    return {**names, FEATURES: own} if own else names


def _by_name(weight: Tensor, axis: int, theirs: list[Any], ours: list[Any]) -> Tensor:
    """``weight``, whose entries along ``axis`` are ``theirs``, for ``ours``; zero for new ones."""
    places = [theirs.index(name) if name in theirs else len(theirs) for name in ours]
    padded = torch.cat([weight, torch.zeros_like(weight.narrow(axis, 0, 1))], axis)
    return padded.index_select(axis, torch.tensor(places, device=weight.device))


def _columns(features: FeatureSet) -> dict[str, tuple[int, list[Any]]]:
    """The link's weights that depend on ``features``: each one's axis, and its entries."""
    return {
        "link.embed.0.": (1, [(end, name) for end in (0, 1) for name in features.node_names]),
        "link.pair.": (1, list(features.pair_names)),
        "link.score.": (0, ["offset", "fit", *features.scores]),
    }


def _rearranged(
    weights: Mapping[str, Tensor], source: FeatureSet, target: FeatureSet, prefix: str = ""
) -> dict[str, Tensor]:
    """Those of a layer's ``weights`` that depend on its features, made over for other features."""
    ours = _columns(target)
    return {
        name: _by_name(weight, axis, columns, ours[part][1])
        for part, (axis, columns) in _columns(source).items()
        for name, weight in weights.items()
        if name.startswith(prefix + part) and weight.ndim > axis
    }


def transferred_weights(source: ReceiverLayer, target: ReceiverLayer) -> dict[str, Tensor]:
    """The weights of ``target``, with those of ``source`` wherever it has their like."""
    ours, theirs = target.state_dict(), source.state_dict()
    theirs |= _rearranged(theirs, source.features, target.features)
    return ours | {
        name: weight
        for name, weight in theirs.items()
        if name in ours and ours[name].shape == weight.shape
    }


def fit_shipped_weights(
    weights: MutableMapping[str, Tensor], prefix: str, target: FeatureSet
) -> None:
    """Make a state dict of a receiver of any release over for the features ``target``, in place.

    A state dict has no names of features, so it is known by their number. It is left as it is if
    ``target`` lacks any of them. ``prefix`` leads to the layer's entries.
    """
    pair = weights.get(f"{prefix}link.pair.weight")
    embed = weights.get(f"{prefix}link.embed.0.weight")
    if pair is None or embed is None:
        return
    count = pair.shape[-1] + embed.shape[-1] // 2
    if count == len(target.names):
        return
    for source in FeatureSet(catalogue.FIRST_NAMES), FeatureSet(without=catalogue.SPARED):
        if count == len(source.names) and set(source.names) < set(target.names):
            weights.update(_rearranged(weights, source, target, prefix))
