"""Python objects among a sweep's settings: a config holds a token for each."""

from collections.abc import Mapping
from typing import Any

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.schemes import Scheme
from uura_torch.io.checkpoint import Checkpoint

PREFIX = "callable:"


def name_of(value: Any) -> str:
    """What to call a user's function, class, module or scheme."""
    if isinstance(value, Scheme):
        return value.name
    return str(getattr(value, "__name__", type(value).__name__))


class Objects:
    """The table from tokens to objects."""

    def __init__(self) -> None:
        self._table: dict[str, Any] = {}

    def tokenised(self, settings: Any) -> Any:
        """``settings`` with a token in place of each callable, scheme or loaded checkpoint."""
        if isinstance(settings, Mapping):
            return {key: self.tokenised(item) for key, item in settings.items()}
        if isinstance(settings, list):
            return [self.tokenised(item) for item in settings]
        if not callable(settings) and not isinstance(settings, Scheme | Checkpoint):
            return settings
        token = PREFIX + name_of(settings)
        while self._table.setdefault(token, settings) is not settings:
            token += "'"
        return token

    def resolved(self, settings: Any) -> Any:
        """The inverse of :meth:`tokenised`."""
        if isinstance(settings, Mapping):
            return {key: self.resolved(item) for key, item in settings.items()}
        if isinstance(settings, list):
            return [self.resolved(item) for item in settings]
        if not (isinstance(settings, str) and settings.startswith(PREFIX)):
            return settings
        if settings not in self._table:
            raise InputError(f"{settings!r} stands for a Python callable: pass it to evaluate()")
        return self._table[settings]
