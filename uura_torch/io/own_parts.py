"""Making sure that a checkpoint never loads as other classes than those that were saved."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from uura_torch.errors import InputError
from uura_torch.network.parts import FEATURES


def check_same_parts(
    named: Mapping[str, Any], given: Mapping[str, Any], built: bool = False
) -> None:
    """Refuse ``custom`` parts that are not those which a file has ``named``.

    Before the model is ``built``, only their roles are known. Afterwards their names are ``given``.
    """
    roles = set(given) - ({FEATURES} - set(named))
    if dict(given) == dict(named) if built else roles == set(named):
        return
    needed = ", ".join(
        f"{role!r}: {name if isinstance(name, str) else '[' + ', '.join(name) + ']'}"
        for role, name in named.items()
    )
    raise InputError(
        f"it was trained with custom={{{needed}}}; load it by "
        "uura_torch.load_checkpoint(path, custom=…) with just those classes"
    )


def check_same_classes(model: nn.Module, plain: nn.Module, own: Sequence[str]) -> None:
    """Refuse a ``model`` that differs in kind from a ``plain`` one, outside the modules ``own``."""
    expected = dict(plain.named_modules(remove_duplicate=False))
    for name, module in model.named_modules(remove_duplicate=False):
        where, kind = name or "the module", type(module)
        if patched := [
            key for key, value in vars(module).items() if callable(value) and hasattr(kind, key)
        ]:
            raise InputError(f"{where} has had its {patched[0]} replaced")
        is_own = any(f"{name}.".startswith(f"{place}.") for place in own)
        if not is_own and kind is not type(expected.get(name)):
            raise InputError(f"{where} is a {kind.__name__}")
