"""What ``decode`` and ``Stream`` return."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from uura_torch.layers import Trace
from uura_torch.model.messages import ERASED, indices_to_bits
from uura_torch.support.checks import as_integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The decoded messages of one frame, one row each, for the l sub-slots seen."""

    indices: Tensor
    """int64 ``[K̂, l]``, zero-based; -1 marks an erased sub-block."""
    gains: Tensor
    """``[K̂]``: each class's gain at relative power 1, in the unit of ``noise_var``."""
    confidence: Tensor
    """``[K̂]``: the decoder's estimate of the probability that the whole row is right."""
    provisional_indices: Tensor
    """The indices that a stream emits at its last push."""
    num_bits: int | tuple[int, ...]
    """J, or that of each sub-slot if each has its own codebook."""
    gamma: tuple[Tensor, ...]
    """The activity vector estimated in each sub-slot, ``[2^J]`` each."""
    traces: tuple[Trace | None, ...]
    """Each sub-slot's iterates, from a decoder that was given ``trace=True``."""
    settled: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.int64))
    """int64 ``[K̂]``: how many leading sub-blocks of each row no later push will change."""
    payloads: Tensor = field(default_factory=lambda: torch.zeros(0, 0, dtype=torch.int64))
    """int64 ``[K̂, b]``: what each packet carries, and -1 throughout unless its checks hold. Before
    the frame's end it is what has arrived, unchecked. Without a packet it is ``bits``."""
    probabilities: Tensor | None = field(default_factory=lambda: None)
    """``[K̂, l]``, from ``learned``: that each sub-block is right, or its best guess if erased."""
    logits: Tensor | None = field(default_factory=lambda: None)
    """``[K̂, l·J]``, from ``learned``: ln P(1)/P(0) of each bit as it was sent."""
    channels: Tensor | None = field(default_factory=lambda: None)
    """``[K̂, l, M]``, or ``[K̂, l, n0, M]`` on a grid, from ``learned``: each row's h in y = Σ c·hᵀ +
    noise. It is estimated when first read, and is None beyond 64 sub-slots."""

    @cached_property
    def bits(self) -> Tensor:
        """int64 ``[K̂, l·J]``, most significant bit first; -1 in an erased sub-block."""
        return indices_to_bits(self.indices, self.num_bits)

    def _deferring(self, **later: Callable[[], Any]) -> "Result":
        """Leave some fields to functions, each of which is called when its field is first read."""
        for name, function in later.items():
            del vars(self)[name]
            vars(self)[f"_later_{name}"] = function
        return self

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if (key := f"_later_{name}") not in vars(self):
                raise AttributeError(f"'Result' object has no attribute {name!r}")
            vars(self)[name] = vars(self)[key]()
            del vars(self)[key]
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        whole = (self.indices != ERASED).all(1)
        num_slots = self.indices.shape[1]
        length = (
            sum(self.num_bits) if isinstance(self.num_bits, tuple) else num_slots * self.num_bits
        )
        text = f"{int(whole.sum())} messages of {length} bits in {num_slots} sub-slots"
        if whole.any():
            text += f", {int((self.confidence[whole] > 0.99).sum())} with confidence above 0.99"
        if not whole.all():
            text += f"; {int((~whole).sum())} more with erased sub-blocks"
        return f"Result({text})"

    def plot(self, true_indices: Any = None, axes: "Axes | None" = None) -> "Axes":
        """Draw each row's gain across the sub-slots, on ``axes`` or in a new figure.

        Rows are told apart as sent or not if ``true_indices`` is given, and else by confidence.
        """
        from uura_torch.decoders.drawing import draw_classes

        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.figure(figsize=(5, 3.6), layout="constrained").subplots()
        if true_indices is None:
            good, names = (self.confidence > 0.5).tolist(), ("likely right", "doubtful")
        else:
            sent = as_integers("true_indices", true_indices).tolist()
            good, names = [row in sent for row in self.indices.tolist()], ("sent", "not sent")
        draw_classes(axes, self.indices, self.gamma, good, names)
        return axes
