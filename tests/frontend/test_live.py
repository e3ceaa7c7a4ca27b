"""``uura listen`` on files, FIFOs and pipes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import wavfile
from scipy.signal import resample_poly

from uura_torch.io import live

PERIOD, SLOTS, ANTENNAS = 8 * 137, 6, 8
TEXTS = ["one", "two", "3", "four", "five"]


class Devices:
    """Packets from ``uura encode``, on static channels."""

    def __init__(self, uura, air):
        self.uura, self.air, self.file = uura, air, air.folder / "tx.sigmf-meta"

    def packet(self, text, *flags):
        common = "--form", "text", "--packet", "--num-slots", SLOTS, "--force"
        self.uura("encode", text, self.file, *common, "--seed", sum(text.encode()), *flags)
        return np.fromfile(self.file.with_suffix(".sigmf-data"), "<c8")

    def stream(self, starts, length, offset_hz=0.0, noise=1.0, texts=TEXTS):
        """``starts`` are in sub-slots, which begin 300 samples into the stream."""
        samples = np.zeros((length * PERIOD, ANTENNAS), complex)
        for text, start in zip(texts, starts, strict=False):
            first = 300 + round(start * PERIOD)
            samples[first:][: SLOTS * PERIOD] += self.packet(text)[:, None] * self.air.noise(
                ANTENNAS
            )
        turns = np.exp(2j * np.pi * offset_hz / 3.84e6 * np.arange(len(samples)))
        return samples * turns[:, None] + noise * self.air.noise(*samples.shape)

    def flags(self, datatype="cf32_le"):
        known = "--codebook", self.file, "--num-channels", ANTENNAS, "--form", "text"
        return list(map(str, [*known, "--datatype", datatype]))

    def listen(self, samples, *flags, datatype="cf32_le"):
        samples = samples.astype("<c8") if samples.dtype.kind == "c" else samples
        samples.tofile(path := self.air.folder / "rx.bin")
        status, out, err = self.uura("listen", path, *self.flags(datatype), "--wait", 0, *flags)
        assert status == 0, err
        return [json.loads(line) for line in out.splitlines()], err


@pytest.fixture
def devices(uura, air):
    return Devices(uura, air)


def texts(lines):
    return [line["text"] for line in lines]


@pytest.mark.parametrize("noise", [1, 0])
def test_overlapping_and_lone_packets_come_out_in_order_with_their_places(devices, noise):
    starts = [0, 2, 5, 60.4]
    lines, err = devices.listen(devices.stream(starts, 67, offset_hz=5200, noise=noise))
    assert texts(lines) == TEXTS[:4] and "warning" not in err and "behind real time" in err
    places = [300 + start * PERIOD for start in starts]
    assert [line["sample"] for line in lines] == pytest.approx(places, abs=6)


def test_a_radios_bytes_at_another_rate_with_dc(devices):
    samples = resample_poly(devices.stream([20, 22], 36), 5, 8) + 0.5
    data = (np.stack([samples.real, samples.imag], -1) * 20 + 127.5).round().astype("u1")
    lines, err = devices.listen(data, "--sample-rate", 2.4e6, datatype="cu8")
    assert texts(lines) == TEXTS[:2] and "warning" not in err


def test_the_timing_follows_a_drifting_clock(devices):
    # 35 ppm over these sub-slots is what 2 ppm is over half a second. No gap allows a new lock.
    names, period = [str(n) for n in range(16)], 5 * (1 + 35e-6)
    samples = devices.stream([n * period for n in range(16)], 83, texts=names)
    lines, err = devices.listen(samples)
    assert texts(lines) == names and "warning" not in err
    assert lines[-1]["sample"] - lines[0]["sample"] - 75 * PERIOD >= 1


def test_dropped_samples_are_named_and_later_packets_are_heard(devices):
    samples = devices.stream([0, 4, 9, 14, 18], 30)
    lines, err = devices.listen(np.delete(samples, slice(12 * PERIOD, 12 * PERIOD + 500), 0))
    assert texts(lines) == ["one", "two", "four", "five"] and "samples were dropped" in err


def test_idle_air_and_a_steady_tone_reach_no_layer(devices, monkeypatch):
    devices.packet("x")
    samples = devices.air.noise(200 * PERIOD, ANTENNAS)
    samples += 3 * np.exp(0.1j * np.arange(len(samples)))[:, None]
    monkeypatch.setattr("uura_torch.network.layer.ReceiverLayer.forward", None)
    lines, err = devices.listen(samples)
    assert not lines and "warning" not in err


def test_another_cell_hears_nothing_and_says_why(devices):
    lines, err = devices.listen(devices.stream([0, 1, 3, 4], 14), "--cell", 5)
    assert not lines and "failed their CRC" in err and "4 failed their checks" in err


@pytest.mark.parametrize("kind", ["fifo", "growing file"])
def test_samples_are_taken_as_they_are_written(devices, uura, monkeypatch, kind):
    data, path = devices.stream([1, 9], 20).astype("<c8").tobytes(), devices.air.folder / "live"
    os.mkfifo(path) if kind == "fifo" else path.touch()

    def write():
        with path.open("ab", buffering=0) as file:
            for first in range(0, len(data), 300_001):
                file.write(data[first : first + 300_001])
                time.sleep(0.05)

    (writer := threading.Thread(target=write)).start()
    # The reader's clock stands still until the writer is done, however slow the machine is.
    clock = SimpleNamespace(monotonic=lambda: 0, time=lambda: 0 if writer.is_alive() else np.inf)
    monkeypatch.setattr(live, "time", clock)
    status, out, _ = uura("listen", path, *devices.flags(), "--wait", 1.5)
    writer.join()
    assert status == 0 and texts(map(json.loads, out.splitlines())) == TEXTS[:2]


@pytest.mark.parametrize("ending", ["ctrl-c", "closed output"])
def test_a_line_comes_while_the_pipe_is_open_and_an_ending_loses_none(devices, ending):
    data = devices.stream([0, 14], 21).astype("<c8").tobytes()
    command = [sys.executable, "-m", "uura_torch", "listen", "-", *devices.flags()]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        process.stdin.write(data[: len(data) // 21 * 13])
        assert json.loads(process.stdout.readline())["text"] == "one"
        if ending == "closed output":
            process.stdout.close()
        process.stdin.write(data[len(data) // 21 * 13 :])
        if ending == "ctrl-c":
            process.send_signal(signal.SIGINT)
            assert json.loads(process.stdout.readline())["text"] == "two" and process.wait() == 130
            assert b"Ctrl-C again" in process.stderr.read()
        else:
            process.stdin.close()
            assert b'"text": "two"' in (err := process.stderr.read()) and b"Traceback" not in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["nowhere.cf32"], "not there"), (["-"], "--datatype"), (["-", "--datatype", "cf9"], "")],
)
def test_bad_input_is_one_line(devices, uura, flags, cause):
    devices.packet("x")
    status, _, err = uura("listen", *flags, "--codebook", devices.file)
    assert status == 2 and cause in err and len(err.splitlines()) == 1


def test_decode_reads_a_packets_own_file_and_refuses_it_for_another_cell(devices, uura):
    devices.packet("hello", "--cell", 9)
    assert "hello" in uura("decode", devices.file, "--form", "text")[1]
    _, out, err = uura("decode", devices.file, "--form", "text", "--cell", 1)
    assert "hello" not in out and "failed their CRC" in err and "--cell" in err


@pytest.mark.parametrize("kind", ["sigmf", "wav", "a file each", "planar"])
def test_it_takes_the_recordings_that_decode_takes(devices, uura, kind):
    samples, folder = devices.stream([10], 22)[:, :2], devices.air.folder
    flags = ["--codebook", devices.file]
    if kind == "sigmf":
        files, flags = [devices.air.write(samples, num_slots=SLOTS, crc_bits=12)], []
    elif kind == "wav":
        pairs = np.ascontiguousarray(300 * resample_poly(samples, 5, 8)).view(float)
        wavfile.write(folder / "rx.wav", 2_400_000, pairs.round().astype("<i2"))
        files = [folder / "rx.wav"]
    elif kind == "planar":
        samples.T.astype("<c8").tofile(folder / "rx.cf32")
        files, flags = [folder / "rx.cf32"], [*flags, "--planar", "--num-channels", 2]
    else:
        files = [folder / "a.cf32", folder / "b.cf32"]
        for file, column in zip(files, samples.T, strict=True):
            column.astype("<c8").tofile(file)
    status, out, err = uura("listen", *files, *flags, "--form", "text")
    assert status == 0 and json.loads(out)["text"] == "one" and "warning" not in err
    assert json.loads(out)["time_s"] == pytest.approx((300 + 10 * PERIOD) / 3.84e6, abs=1e-6)


@pytest.mark.parametrize(("datatype", "dtype"), [("ci16_le", "<i2"), ("cf32_le", "<f4")])
def test_a_lost_byte_is_named_and_later_packets_are_heard(devices, datatype, dtype):
    numbers = (300 * devices.stream([2, 22], 32).view(float)).astype(dtype).ravel()
    data = np.delete(numbers.view("u1"), numbers.nbytes // 2 + 5)
    lines, err = devices.listen(data, datatype=datatype)
    assert texts(lines) == TEXTS[:2] and err.count("bytes were lost near sample 175") == 1


def test_a_wrong_number_of_channels_is_named(devices):
    samples = devices.stream([40], 70)[:, :4]
    lines, err = devices.listen(samples, "--num-channels", 2)
    assert not lines and "--num-channels 4" in err


def test_a_pipe_that_does_not_block_is_waited_for():
    source, sink = os.pipe()
    os.set_blocking(source, False)
    (writer := threading.Timer(0.05, os.write, (sink, b"late"))).start()
    assert live._read(source) == b"late"
    writer.join()
    os.close(source)
    os.close(sink)
