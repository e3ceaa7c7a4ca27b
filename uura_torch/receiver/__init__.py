"""``decode``, ``Stream`` and ``detect``: checked input, and the decoders and detectors by name."""
