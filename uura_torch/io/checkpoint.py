"""Trained solvers as safetensors files: weights and JSON, no pickle."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.io.atomic import atomic_path
from uura_torch.io.versions import FORMAT_VERSIONS, check_version
from uura_torch.layers.channel_model import BeamChannelModel, ChannelArchitecture, ChannelModel
from uura_torch.layers.unrolled import Architecture, UnrolledSolver
from uura_torch.support import limits
from uura_torch.support.shipped import locate, shipped_files

_FORMAT = "uura_torch.unrolled"
_CHANNEL = "channel_model."
RANGE_KEYS = ("num_antennas", "codeword_length", "num_bits", "num_active", "snr_db")


class Checkpoint(NamedTuple):
    """A trained solver, and the lowest and highest value of each of ``RANGE_KEYS`` that it saw."""

    solver: UnrolledSolver
    training_range: dict[str, tuple[float, float]]
    channel_model: ChannelModel | None = None
    detector: str = "unrolled"
    """What ``learned`` detects with by default."""


def _digest(weights: Mapping[str, Tensor], architecture: str) -> str:
    digest = hashlib.sha256(architecture.encode())
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].numpy().tobytes())
    return digest.hexdigest()


def save_checkpoint(path: Path, checkpoint: Checkpoint, config: Mapping[str, Any]) -> None:
    """Write the weights with the architecture, the training config and the training range."""
    state, forms = checkpoint.solver.state_dict(), asdict(checkpoint.solver.architecture)
    if isinstance(model := checkpoint.channel_model, BeamChannelModel):
        state.update(model.state_dict(prefix=_CHANNEL))
        forms.update(channel_model=asdict(model.architecture), detector=checkpoint.detector)
    weights = {name: value.cpu().contiguous() for name, value in state.items()}
    architecture = json.dumps(forms)
    notes = {
        "format": _FORMAT,
        "format_version": str(FORMAT_VERSIONS["checkpoint"]),
        "architecture": architecture,
        "training_range": json.dumps(checkpoint.training_range),
        "config": json.dumps(config),
        "sha256": _digest(weights, architecture),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(weights, notes))


def checkpoint_path(name: Any) -> Path:
    """The file meant by a path, by a run folder that holds one, or by a shipped name."""
    if isinstance(name, str | Path) and name not in shipped_files("checkpoints", ".safetensors"):
        name = Path(name, "model.safetensors") if Path(name).is_dir() else name
    return locate("checkpoint", name, "checkpoints", ".safetensors")


def load_checkpoint(name: Any) -> Checkpoint:
    """Load a checkpoint. The solver is shared between callers: copy it before changing it."""
    path = checkpoint_path(name)
    status = path.stat()
    limits.check_bytes(str(path), status.st_size)
    return _load(path.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=8)
def _load(path: Path, *_stamp: int) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "pt") as file:
            notes, names = file.metadata() or {}, file.keys()
            weights = {name: file.get_tensor(name).clone() for name in names}
        if notes.get("format") != _FORMAT:
            raise InputError("it is not a checkpoint of this library")
        check_version("checkpoint", notes["format_version"])
        if notes["sha256"] != _digest(weights, notes["architecture"]):
            raise InputError("it is damaged: the weights do not match their checksum")
        if not all(value.isfinite().all() for value in weights.values()):
            raise InputError("its weights contain NaN or infinite values")
        forms, model = json.loads(notes["architecture"]), None
        detector = forms.pop("detector", "unrolled")
        if "channel_model" in forms:
            model = BeamChannelModel(ChannelArchitecture(**forms.pop("channel_model")))
            names = [name for name in weights if name.startswith(_CHANNEL)]
            model.load_state_dict(
                {name.removeprefix(_CHANNEL): weights.pop(name) for name in names}
            )
            model.requires_grad_(False)
        solver = UnrolledSolver(Architecture(**forms))
        solver.load_state_dict(weights, assign=True)
        spans = json.loads(notes["training_range"])
        seen = {key: (float(spans[key][0]), float(spans[key][1])) for key in RANGE_KEYS}
    except InputError as error:
        raise InputError(f"cannot load checkpoint {path}: {error}") from error
    except (safetensors.SafetensorError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"checkpoint {path} is damaged or not safetensors: {error}") from error
    return Checkpoint(solver.requires_grad_(False), seen, model, detector)
