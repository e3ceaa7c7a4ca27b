"""One training run, from a config to ``model.safetensors`` or ``codebook.npz``."""

import logging
import math
import pickle
import signal
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from uura_torch.errors import InputError, Interrupted
from uura_torch.io.checkpoint import (
    ALL_ROLES,
    Checkpoint,
    load_checkpoint,
    own_roles,
    save_checkpoint,
)
from uura_torch.io.config import build, plain
from uura_torch.io.named_codebooks import DRAWN, digest_of, own_codebook
from uura_torch.io.run_folder import CUSTOM_CODE, claim_folder
from uura_torch.io.stored_codebooks import CODEBOOK_FILE, save_codebook
from uura_torch.layers.custom import CHANNEL_MODEL
from uura_torch.network.parts import Parts, check_parts
from uura_torch.support.fingerprints import fingerprint_or_warn, tensors_digest
from uura_torch.support.memory import explained_memory
from uura_torch.support.paths import as_path
from uura_torch.support.threads import torch_threads
from uura_torch.training.callbacks import (
    AtStep,
    Comparison,
    CurveLogger,
    LayerCurves,
    SaveState,
    write_layer_curves,
)
from uura_torch.training.codebook_module import CodebookModule
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import FrameDataModule
from uura_torch.training.learned_module import LearnedModule
from uura_torch.training.module import UnrolledModule
from uura_torch.training.receiver_module import ReceiverModule
from uura_torch.training.spawning import check_importable, spawning
from uura_torch.training.stopping import StopRequest

# These do not change what is learned, so a run may resume with other values.
_FREE_KEYS = ("out", "threads", "save_every", "validate_every")
Module = UnrolledModule | LearnedModule | ReceiverModule | CodebookModule
FIRST_STAGE = "first_stage.safetensors"
_PRODUCTS = ("model.safetensors", FIRST_STAGE, CODEBOOK_FILE, "state.ckpt", "tensorboard")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Run as rank 0, without advice on data loaders, which does not apply to simulated batches."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    # Lightning reads the rank from SLURM on import, and only rank 0 writes curves.
    ranked: Any = rank_zero_only
    rank, ranked.rank = ranked.rank, 0
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore",
                ".*(many workers|before the epoch ended|LeafSpec|sync_dist|srun|GPU available).*",
            )
            yield
    finally:
        logger.setLevel(level)
        ranked.rank = rank


def _hardware(config: TrainConfig) -> dict[str, Any]:
    accelerator = config.accelerator
    if accelerator == "auto":
        # Lightning would also take Apple's MPS or a TPU, which lack complex128.
        accelerator = "cuda" if torch.cuda.device_count() >= config.devices else "cpu"
    return {
        "accelerator": accelerator,
        "precision": f"{config.precision}-true",
        "enable_checkpointing": False,
        # A run starts its own processes. It is no rank of the SLURM job that it may be a task of.
        "plugins": [LightningEnvironment()],
    }


def _logger(out: Path) -> TensorBoardLogger:
    return CurveLogger(out, name="tensorboard", version="", default_hp_metric=False)


def _export(path: Path, seen: dict[str, tuple[float, float]], module: Any) -> None:
    config = module.config
    if isinstance(module, ReceiverModule):
        checkpoint = Checkpoint(training_range=seen, receiver=module.receiver)
    else:
        model = module.decoder.channel_model if isinstance(module, LearnedModule) else None
        checkpoint = Checkpoint(module.solver, seen, model, config.detector)
    save_checkpoint(path, checkpoint, _recorded(config), overwrite=True)


def _recorded(config: TrainConfig) -> dict[str, Any]:
    return {key: value for key, value in asdict(config).items() if key != "out"}


def _trainer(config: TrainConfig, data: FrameDataModule, out: Path) -> lightning.Trainer:
    callbacks: list[lightning.Callback] = [Comparison(out / "tensorboard")]
    if config.channel_model is None and config.receiver is None and config.codebook is None:
        callbacks.append(LayerCurves())
    elif config.channel_model is not None and config.steps:
        export = partial(_export, out / FIRST_STAGE, config.training_range(data.source.fitted))
        callbacks.append(AtStep(config.channel_steps, export))
    return lightning.Trainer(
        **_hardware(config),
        devices=config.devices,
        strategy=spawning() if config.devices > 1 else "auto",
        max_steps=config.total_steps,
        val_check_interval=config.validate_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        # A receiver's step holds many updates, which it clips itself.
        gradient_clip_val=None if config.receiver else 1.0,
        log_every_n_steps=1 if config.receiver else min(10, config.validate_every),
        logger=_logger(out),
        callbacks=[*callbacks, SaveState(out / "state.ckpt", config.save_every, StopRequest(out))],
        enable_model_summary=False,
        enable_progress_bar=sys.stdout.isatty(),
        use_distributed_sampler=False,
        default_root_dir=out,
    )


def _saved_state(out: Path) -> Path | None:
    path = out / "state.ckpt"
    if not path.exists():
        return None
    try:
        # Torch writes a checksum of each tensor, but does not check it.
        with zipfile.ZipFile(path) as archive:
            if (member := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"{member} fails its checksum")
        torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
    except (
        zipfile.BadZipFile,
        NotImplementedError,
        ValueError,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
        TypeError,
    ) as error:
        raise InputError(f"{path} is damaged; delete it to train from the start") from error
    return path


def _start_from(
    name: str, module: UnrolledModule | LearnedModule | ReceiverModule, custom: Parts
) -> None:
    """Copy a checkpoint's receiver, or its layers and any channel model, into ``module``."""
    loaded = load_checkpoint(
        name, {role: custom[role] for role in own_roles(name) if role in custom}
    )
    pairs: list[tuple[torch.nn.Module, torch.nn.Module]]
    if isinstance(module, ReceiverModule):
        if loaded.receiver is None:
            raise InputError(f"init={name} holds no receiver; the shipped one is init=receiver")
        try:
            module.receiver.start_from(loaded.receiver)
        except InputError as error:
            raise InputError(f"init={name} does not fit this config's model: {error}") from error
        return
    pairs = [(module.solver, loaded.layers())]
    if isinstance(module, LearnedModule) and loaded.channel_model is not None:
        pairs.append((module.decoder.channel_model, loaded.channel_model))
    for ours, theirs in pairs:
        try:
            ours.load_state_dict(theirs.state_dict())
        except RuntimeError as error:
            raise InputError(
                f"init={name} does not fit this config's model: it has {theirs.architecture}"
            ) from error
    # The weights hold factors on the initial η, α and β, which may differ between the two.
    for parameter, factors in module.solver.log_factors.items():
        theirs_start, ours_start = (getattr(x.architecture, parameter) for x in pairs[0][::-1])
        factors.data += math.log(theirs_start / ours_start)


def _validate(
    module: Module, data: FrameDataModule, out: Path, step: int | None
) -> dict[str, float]:
    """Validate on one device, and add the point to the curves if ``step`` is given."""
    callbacks: list[Any] = [] if step is None else [Comparison(out / "tensorboard", step)]
    trainer = lightning.Trainer(
        **_hardware(module.config),
        devices=1,
        logger=False,
        enable_progress_bar=False,
        callbacks=callbacks,
    )
    try:
        return dict(trainer.validate(module, data, verbose=False)[0])
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit with status 1.
        raise KeyboardInterrupt from error
    finally:
        # The data is later sent to spawned processes, which cannot take this trainer's results.
        data.trainer = None


def _fit(module: Module, data: FrameDataModule, out: Path) -> None:
    stop, state = StopRequest(out), _saved_state(out)
    if state is None:
        _validate(module, data, out, 0)
    with stop.listening():
        try:
            _trainer(module.config, data, out).fit(module, data, ckpt_path=state, weights_only=True)
        except (SystemExit, torch.multiprocessing.ProcessExitedException):
            # The signal reached a process that had not begun to listen.
            if stop.number() is None:
                raise
        if (number := stop.number()) is not None:
            saved = f"its state is saved in {out}" if _saved_state(out) else "no step was taken"
            raise Interrupted(
                f"training stopped on {signal.Signals(number).name}; {saved}, and the same command "
                "resumes it",
                number,
            )


def _module(config: TrainConfig, data: FrameDataModule, custom: Parts) -> Module:
    if config.codebook is not None:
        if custom:
            raise InputError("a codebook is learned through a stored receiver: leave out custom")
        return CodebookModule(config, data.source)
    kind = UnrolledModule if config.channel_model is None else LearnedModule
    return (kind if config.receiver is None else ReceiverModule)(config, custom)


def train(config: TrainConfig, custom: Parts | None = None) -> dict[str, float]:
    """Train into ``config.out``, resuming what is there; return the final validation figures.

    ``custom`` puts classes of your own in place of ``gradient_step``, ``soft_threshold``,
    ``stitching_prox``, ``dual_update`` or ``channel_model``. A receiver takes the same ``custom``
    as the class ``Receiver``, such as a ``link`` and further ``features``.
    """
    settings, custom = plain(config), check_parts(custom, ALL_ROLES)
    if CHANNEL_MODEL in custom and config.channel_model is None:
        raise InputError("a custom channel_model trains under a config that has one, such as quick")
    config = build(TrainConfig, settings)
    if not config.out:
        raise InputError("training needs an output folder: give out=DIR")
    out, steps, data = as_path(config.out), config.total_steps, FrameDataModule(config)
    # Lightning reads a path as a URL, in which `file:` and `::` have a meaning.
    if "::" in str(out := out.absolute()):
        raise InputError(f"Lightning cannot write to a folder with '::' in its path: {out}")
    # The seed fixes a user's initial weights too, and leaves the global generator as it was.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        module = _module(config, data, custom)
    if config.precision == 64:
        # Lightning would only convert it after loading a saved state into 32 bits.
        module.double()
    if steps and not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError("model.frozen leaves nothing to train; use steps=0 to export it as it is")
    if config.init is not None and not isinstance(module, CodebookModule):
        _start_from(config.init, module, custom)
    if config.devices > 1:
        check_importable(custom)
    if data.source.parts:
        data.source.parts[True].announce()
    inputs: dict[str, Any] = {
        "channels": data.source.users,
        "init": config.init and module.state_dict(),
    }
    extra = {f"content of {name}": tensors_digest(value) for name, value in inputs.items() if value}
    if own := sorted({x.codebook for x in config.corners()} - set(DRAWN)):
        extra["content of codebook"] = " ".join(digest_of(own_codebook(name)) for name in own)
    if custom:
        extra[CUSTOM_CODE] = fingerprint_or_warn(custom, "custom", "is not noticed") or "unknown"
    with (
        claim_folder(out, "train", config, _FREE_KEYS, _PRODUCTS, extra),
        torch_threads(config.threads),
        _quiet_lightning(),
        explained_memory("training"),
    ):
        if steps:
            _fit(module, data, out)
        if isinstance(module, CodebookModule):
            save_codebook(out / CODEBOOK_FILE, module.matrix())
        else:
            _export(out / "model.safetensors", config.training_range(data.source.fitted), module)
        unplotted = steps % config.validate_every or not steps
        metrics = _validate(module, data, out, steps if unplotted else None)
        logger = _logger(out)
        logger.log_hyperparams(_recorded(config), metrics, step=steps)
        if isinstance(module, UnrolledModule):
            write_layer_curves(logger, module, metrics["validation/miss_rate_fixed"], steps)
        logger.finalize("success")
    return metrics
