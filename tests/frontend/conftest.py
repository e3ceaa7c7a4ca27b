import json

import numpy as np
import pytest
import torch

import uura_torch as ut
from uura_torch.simulation import generator_for

RATE = 3.84e6


class Air:
    """Devices on static channels, written here in NumPy, and the files that record them."""

    def __init__(self, folder, symbols=8, num_bits=12):
        self.folder, self.rng = folder, np.random.default_rng(3)
        self.ofdm = ut.Ofdm(ut.ResourceGrid(12, symbols), 128, 9, -6)
        self.length = 8 * symbols * 137
        sizes = {"grid": f"12x{symbols}", "num_bits": num_bits}
        self.codebook = ut.Scenario(**sizes, codebook="shuffled_dft").make_codebook()
        self.bits = torch.randint(2, (4, 8 * num_bits), generator=generator_for("validation", 3))

    def noise(self, *shape):
        return self.rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def frame(self, offset_hz=0.0, ofdm=None, bits=None, antennas=8):
        bits = self.bits if bits is None else bits
        sent = np.stack([ut.encode(row, self.codebook, ofdm or self.ofdm) for row in bits], 1)
        turn = np.exp(2j * np.pi * offset_hz / RATE * np.arange(len(sent)))
        return turn[:, None] * (sent @ self.noise(len(bits), antennas))

    def stream(self, length, frames):
        samples = self.noise(length, 8)
        for start, frame in frames.items():
            low, high = max(start, 0), min(start + len(frame), length)
            samples[low:high] += frame[low - start : high - start]
        return samples

    def write(self, samples, rate=RATE, capture=None, annotations=(), **ours):
        fields = {
            "codebook_rows": self.codebook.rows.tolist(),
            "codebook_size": self.codebook.size,
            "grid_shape": [12, self.ofdm.grid.num_symbols],
            "grid_spacing_hz": 30e3,
            "fft_size": 128,
            "prefix": [9],
            "first_subcarrier": -6,
            "num_slots": 8,
            "noise_var": 1.0,
            **ours,
        }
        header = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:num_channels": samples.shape[1],
            "core:sample_rate": rate,
            **{f"uura:{key}": value for key, value in fields.items() if value is not None},
        }
        captures = [{"core:sample_start": 0, **(capture or {})}]
        meta = {"global": header, "captures": captures, "annotations": list(annotations)}
        samples.astype("<c8").tofile(self.folder / "rx.sigmf-data")
        (self.folder / "rx.sigmf-meta").write_text(json.dumps(meta))
        return self.folder / "rx.sigmf-meta"

    def decodes(self, frame):
        result = ut.decode(frame.y, frame.codebook, frame.noise_var, "tracking", grid=frame.grid)
        return sorted(result.bits.tolist()) == sorted(self.bits.tolist())


@pytest.fixture
def air(tmp_path, request):
    """The usual format, or under the mark ``brief`` one in which a search costs an eighth."""
    is_brief = request.node.get_closest_marker("brief")
    return Air(tmp_path, symbols=4, num_bits=10) if is_brief else Air(tmp_path)
