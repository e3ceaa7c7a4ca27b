"""The features that one receiver uses: chosen by name, with a user's own, and computed."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeVar

import torch
from torch import Tensor

from uura_torch.errors import InputError, unknown_name
from uura_torch.network import thresholds
from uura_torch.network.features import catalogue
from uura_torch.network.features.catalogue import NODE_PREFIX
from uura_torch.network.features.pairs import HEAD, TAIL, Pairs, PairView
from uura_torch.network.features.scales import asinh
from uura_torch.network.features.sides import Sides

Function = TypeVar("Function", bound=Callable[..., Any])
_USES = {"score": 5, "exchange": 3, "lead": 3}
"""The features that are made of evidence x, each as asinh(x / this many nats)."""


def node_feature(function: Function) -> Function:
    """Mark a function of ``Sides`` as a node's feature. Others take a ``PairView``."""
    function.describes_nodes = True  # type: ignore[attr-defined]
    return function


def _by_name(functions: Any) -> dict[str, Callable[..., Any]]:
    if not isinstance(functions, list | tuple) or not all(map(callable, functions)):
        raise InputError("custom['features'] must be a list of functions")
    named: dict[str, Callable[..., Any]] = {}
    for function in functions:
        if not (name := getattr(function, "__name__", "")).isidentifier():
            raise InputError("a feature goes by its function's name, so write it with def")
        name = NODE_PREFIX * getattr(function, "describes_nodes", False) + name
        if name in named or name in catalogue.NAMES:
            raise InputError(f"there is a feature {name!r} already: rename your function")
        named[name] = function
    return named


def _column(name: str, value: Any, like: Tensor, shape: Sequence[int]) -> Tensor:
    """A feature's ``value`` at its full ``shape``, in the precision of ``like``."""
    if not isinstance(value, Tensor):
        if not isinstance(value, int | float):
            raise InputError(f"the feature {name!r} must give a tensor, not {type(value).__name__}")
        value = like.new_full((), value)
    if value.is_complex():
        raise InputError(f"the feature {name!r} must be real")
    if value.shape == shape and value.dtype == like.dtype:
        return value
    try:
        return value.to(like.dtype).expand(shape)
    except RuntimeError as error:
        raise InputError(
            f"the feature {name!r} must broadcast to {list(shape)}, but is {list(value.shape)}"
        ) from error


def _bounded(features: Tensor) -> Tensor:
    return features.nan_to_num(0).clamp(-thresholds.LARGEST_FEATURE, thresholds.LARGEST_FEATURE)


class FeatureSet:
    """The features ``names``, or all built-in ones; less those that match ``without``; and ``own``.

    ``without`` has patterns such as ``bridge_*``, and ``own`` is a list of a user's functions.
    """

    def __init__(
        self, names: Sequence[str] | None = None, without: Sequence[str] = (), own: Any = ()
    ) -> None:
        self.own = _by_name(own)
        known = *catalogue.NAMES, *self.own
        for name in (name for name in names or () if name not in known):
            raise unknown_name("feature", name, known)
        for pattern in without:
            if not any(fnmatchcase(name, pattern) for name in known):
                raise unknown_name("feature", pattern, known)
        chosen = dict.fromkeys([*(catalogue.NAMES if names is None else names), *self.own])
        self.names = tuple(x for x in chosen if not any(fnmatchcase(x, own) for own in without))
        self.node_names = tuple(name for name in self.names if name.startswith(NODE_PREFIX))
        self.pair_names = tuple(name for name in self.names if not name.startswith(NODE_PREFIX))
        self.scores = tuple(x for x in catalogue.SCORES if set(x) <= set(self.names))
        if catalogue.SCORES[0] not in self.scores or not self.node_names:
            needed = " and ".join(catalogue.SCORES[0])
            raise InputError(f"a link needs the features {needed}, and at least one of a node")

    def _in_nats(self, view: PairView) -> dict[str, tuple[list[str], Tensor]]:
        """For each use of evidence, the features of that use and their values ``[E, ...]``."""
        wanted = {
            use: [x for x in catalogue.EVIDENCE if f"{x}.{use}" in self.names] for use in _USES
        }
        names = [x for x in catalogue.EVIDENCE if any(x in own for own in wanted.values())]
        table = torch.stack([catalogue.EVIDENCE[name](view) for name in names], 1)
        table = table.nan_to_num(-1e3).clamp(-1e6, 1e6)

        def columns(chosen: list[str]) -> Tensor:
            return table if chosen == names else table[:, [names.index(name) for name in chosen]]

        by_end = [
            [x for x in wanted["lead"] if catalogue.LEADING_END[x] == end] for end in (HEAD, TAIL)
        ]
        leads = [view.shortlist.lead(columns(own), end) for end, own in enumerate(by_end)]
        return {
            "score": (wanted["score"], columns(wanted["score"])),
            "exchange": (wanted["exchange"], view.shortlist.exchange(columns(wanted["exchange"]))),
            "lead": (by_end[HEAD] + by_end[TAIL], torch.cat(leads, 1)),
        }

    def _scores(self, nats: Mapping[str, Tensor]) -> Tensor:
        """``[E, S]``: the log-likelihood ratios that the link may add to its score."""
        columns = []
        for group in self.scores:
            value = nats[group[0]] if len(group) == 1 else (nats[group[0]] + nats[group[1]]) / 2
            is_whole = group[0].partition(".")[0] in catalogue.WHOLE_EVIDENCE
            columns.append(value.clamp(*thresholds.WHOLE_EXCHANGE_RANGE) if is_whole else value)
        return asinh(torch.stack(columns, 1) / thresholds.LINEAR_NATS) * thresholds.LINEAR_NATS

    def _of_nodes(self, sides: Sides) -> Tensor:
        """``[L, N, 2·G]``."""
        functions, shape = catalogue.NODE_FUNCTIONS | self.own, sides.neighbour.shape
        columns = [_column(x, functions[x](sides), sides.gain, shape) for x in self.node_names]
        return _bounded(torch.stack(columns, 1)).flatten(0, 1).movedim(0, -1)

    def describe(self, view: PairView) -> Pairs:
        """The link's input, with one column for each of this set's features."""
        nats: dict[str, Tensor] = {}
        columns: dict[str, Tensor] = {}
        for use, (evidence, values) in self._in_nats(view).items():
            names = [f"{name}.{use}" for name in evidence]
            nats.update(zip(names, values.unbind(1), strict=True))
            columns.update(zip(names, asinh(values / _USES[use]).unbind(1), strict=True))
        functions, (heads, tails) = catalogue.PAIR_FUNCTIONS | self.own, view.shortlist.ends
        for name in (name for name in self.pair_names if name not in columns):
            columns[name] = _column(name, functions[name](view), view.likeness, heads.shape)
        features = torch.stack([columns[name] for name in self.pair_names]).T
        nodes, real = self._of_nodes(view.sides), view.sides.nodes.indices >= 0
        return Pairs(heads, tails, self._scores(nats), _bounded(features), nodes, real)
