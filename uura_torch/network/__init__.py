"""The network behind the decoder ``learned``: one layer, repeated until a frame has settled.

Start at ``layer.py``, whose ``forward`` shows all steps. ``receiver.py`` repeats it, ``features``
holds what the link is told, and ``thresholds.py`` has every constant. docs/tracking.md has the
equations and defines the terms.

The axes are L sub-slots, N nodes of a sub-slot, P tracks, E pairs, D modes, M antennas, B beams,
V Doppler shifts and T delays. Everything is in noise units.
"""
