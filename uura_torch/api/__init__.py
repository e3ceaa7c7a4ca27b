"""``decode``, ``Stream``, ``listen`` and ``detect``: checked input, and the decoders by name."""

from uura_torch.support.moved import forwarding

__getattr__ = forwarding(__name__, {"api.decoding": ["Stream", "decode", "detect"]})
