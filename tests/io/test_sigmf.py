"""Recordings written here by the specification, byte by byte."""

import hashlib
import json
import tarfile

import numpy as np
import pytest
import torch

import uura_torch as ut


@pytest.fixture
def sent(small):
    return small(num_antennas=12)


@pytest.fixture
def samples(sent):
    return sent.y.flatten(0, 1).numpy().astype("<c8")


def write(folder, stem, data, channels, captures=({},), annotations=(), **fields):
    header = {"datatype": "cf32_le", "version": "1.2.0", "num_channels": channels, **fields}

    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    meta = {
        "global": core(header),
        "captures": [core({"sample_start": 0, **each}) for each in captures],
        "annotations": [core(each) for each in annotations],
    }
    (folder / f"{stem}.sigmf-data").write_bytes(data)
    (folder / f"{stem}.sigmf-meta").write_text(json.dumps(meta))
    return folder / f"{stem}.sigmf-meta"


def read(path, sent):
    return ut.load_frame(path, codebook=sent.codebook, noise_var=1.0).y


def test_an_archive_keeps_one_recording_for_each_antenna_in_natural_order(sent, samples, tmp_path):
    for antenna in range(12):
        write(tmp_path, f"rx{antenna}", samples[:, antenna].tobytes(), 1)
    files = sorted(tmp_path.iterdir())
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for file in files:
            archive.add(file, f"all/{file.name}")
    assert torch.equal(read(tmp_path / "all.sigmf", sent), sent.y.to(torch.complex64))


def test_a_collection_sets_the_order_and_stays_in_its_folder(sent, samples, tmp_path):
    write(tmp_path, "b", samples[:, :5].tobytes(), 5)
    write(tmp_path, "a", samples[:, 5:].tobytes(), 7)

    def collection(*names):
        streams = [{"name": name} for name in names]
        path = tmp_path / "c.sigmf-collection"
        path.write_text(json.dumps({"collection": {"core:streams": streams}}))
        return path

    assert torch.equal(read(collection("b", "a"), sent), sent.y.to(torch.complex64))
    with pytest.raises(ut.InputError, match="outside its folder"):
        read(collection("../b"), sent)


def test_header_and_trailing_bytes_are_no_samples(sent, samples, tmp_path):
    data = b"h" * 96 + samples[:40].tobytes() + b"h" * 7 + samples[40:].tobytes() + b"t" * 3
    captures = [{"header_bytes": 96}, {"sample_start": 40, "header_bytes": 7}]
    path = write(tmp_path, "r", data, 12, captures, trailing_bytes=3)
    assert torch.equal(read(path, sent), sent.y.to(torch.complex64))


def test_the_first_capture_or_an_annotation_marks_the_start(sent, samples, tmp_path):
    junk = np.ones((13, 12), "<c8").tobytes()
    late = write(tmp_path, "late", junk + samples.tobytes(), 12, [{"sample_start": 13}])
    mark = {"sample_start": 13, "sample_count": len(samples), "label": "uura"}
    marked = write(tmp_path, "marked", junk + samples.tobytes() + junk, 12, annotations=[mark])
    for path in (late, marked):
        assert torch.equal(read(path, sent), sent.y.to(torch.complex64))


def test_samples_lost_inside_the_frame_warn(sent, samples, tmp_path):
    captures = [{"global_index": 0}, {"sample_start": 40, "global_index": 50}]
    with pytest.warns(ut.ModelWarning, match="sample 40"):
        read(write(tmp_path, "r", samples.tobytes(), 12, captures), sent)


def test_the_size_is_checked_before_the_hash(sent, samples, tmp_path, monkeypatch):
    path = write(tmp_path, "r", samples.tobytes(), 12, sha512="0" * 128)
    with pytest.raises(ut.InputError, match="sha512"):
        read(path, sent)
    with path.with_suffix(".sigmf-data").open("r+b") as file:
        file.truncate(96 * 24 * 2**22)
    monkeypatch.delattr(hashlib, "file_digest")
    with pytest.raises(ut.InputError, match="--num-slots"):
        read(path, sent)
