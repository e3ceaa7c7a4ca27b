"""``key=value`` arguments."""

from collections.abc import Collection, Sequence
from typing import Any

import click

settings_argument = click.argument("settings", nargs=-1, metavar="[KEY=VALUE]...")


def parse_settings(settings: Sequence[str], known: Collection[str] | None = None) -> dict[str, Any]:
    """The pairs as a dict with YAML values. ``known``, if given, lists the allowed keys."""
    from omegaconf import OmegaConf

    from uura_torch.io.config import apply_overrides
    from uura_torch.support.checks import as_choice

    parsed = apply_overrides(OmegaConf.create(), settings)
    for key in parsed if known is not None else ():
        as_choice("key", key, known or ())
    return parsed
