"""A user's own classes in place of the receiver's steps, as ``custom=`` names them."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import nn

from uura_torch.errors import InputError
from uura_torch.layers.custom import check_custom
from uura_torch.network.features.feature_set import FeatureSet
from uura_torch.network.link import Link

FEATURES = "features"
MODULES = ("detect", "observe", "beams", "link", "verify", "smooth")
"""The modules of a layer, by their names in it."""
PAPERS_STEPS = ("gradient_step", "soft_threshold")
"""The paper's steps, which are modules of the detection."""
ROLES = (*PAPERS_STEPS, *MODULES, FEATURES)

Parts = Mapping[str, Any]
"""For each step to replace, a class; and under ``features`` a list of functions to add."""
Part = TypeVar("Part", bound=nn.Module)


def check_parts(custom: Parts | None, roles: tuple[str, ...] = ROLES) -> dict[str, Any]:
    """Refuse an unknown role, and what cannot fill its role."""
    if not isinstance(custom, Mapping | None):
        raise InputError(f"custom must map roles to classes, got {type(custom).__name__}")
    modules = {k: v for k, v in (custom or {}).items() if k != FEATURES or FEATURES not in roles}
    check_custom(modules, roles)
    return dict(custom or {})


def build_part(custom: Parts, role: str, ours: type[Part], *arguments: Any) -> Part:
    """The module for ``role``: the user's, which must derive from ``ours``, or else that itself."""
    part = custom.get(role, ours)(*arguments)
    if not isinstance(part, ours):
        raise InputError(f"a custom {role} must derive from uura_torch.layers.{ours.__name__}")
    return part


def build_link(custom: Parts, width: int, features: FeatureSet) -> Link:
    """The link, sized for ``features``. A user's class gets the ``width`` if it takes one."""
    takes_width = bool(inspect.signature(custom.get("link", Link)).parameters)
    link = build_part(custom, "link", Link, *[width] * takes_width)
    link.resize_inputs(len(features.node_names), len(features.pair_names), len(features.scores))
    return link
