"""One training run, from a config to ``model.safetensors`` or ``codebook.npz``."""

import logging
import pickle
import signal
import sys
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from uura_torch.errors import InputError, Interrupted
from uura_torch.io.checkpoint import (
    ALL_ROLES,
    Checkpoint,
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
    ProgressLines,
    SaveState,
    write_layer_curves,
)
from uura_torch.training.codebook_module import CodebookModule
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import FrameDataModule
from uura_torch.training.fine_tuning import (
    BEST,
    KeepBest,
    best_figures,
    paired_figures,
    restore_best,
)
from uura_torch.training.learned_module import LearnedModule
from uura_torch.training.module import UnrolledModule
from uura_torch.training.receiver_module import ReceiverModule
from uura_torch.training.spawning import check_importable, spawning
from uura_torch.training.starting import (
    initial_checkpoint,
    receiver_in,
    start_receiver,
    start_solver,
)
from uura_torch.training.stopping import StopRequest

# These do not change what is learned, so a run may resume with other values.
_FREE_KEYS = ("out", "threads", "save_every", "validate_every", "keep")
Module = UnrolledModule | LearnedModule | ReceiverModule | CodebookModule
Range = dict[str, tuple[float, float]]
FIRST_STAGE = "first_stage.safetensors"
_PRODUCTS = ("model.safetensors", FIRST_STAGE, CODEBOOK_FILE, BEST, "state.ckpt", "tensorboard")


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


def _export(path: Path, seen: Range, module: Any) -> None:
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
    callbacks = _reporters(config, out)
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
        val_check_interval=config.validation_interval,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        limit_val_batches=None if config.validation_frames else 0,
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


def _reporters(config: TrainConfig, out: Path, step: int | None = None) -> list[lightning.Callback]:
    """What takes note of a validation, at ``step`` or else at the trainer's own."""
    callbacks: list[lightning.Callback] = [Comparison(out / "tensorboard", step)]
    if config.is_fine_tuning and config.keep == "best":
        callbacks.append(KeepBest(out, step))
    return callbacks if sys.stdout.isatty() else [*callbacks, ProgressLines(step)]


def _measure(
    module: Module,
    data: FrameDataModule,
    callbacks: Sequence[lightning.Callback] = (),
    test: bool = False,
) -> dict[str, float]:
    """The figures of the validation frames, or of the ``test`` frames, from one device."""
    trainer = lightning.Trainer(
        **_hardware(module.config),
        devices=1,
        logger=False,
        enable_progress_bar=False,
        callbacks=list(callbacks),
    )
    try:
        return dict((trainer.test if test else trainer.validate)(module, data, verbose=False)[0])
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit with status 1.
        raise KeyboardInterrupt from error
    finally:
        # The data is later sent to spawned processes, which cannot take this trainer's results.
        data.trainer = None


def _judged(
    module: ReceiverModule, data: FrameDataModule, first: Mapping[str, Tensor], step: int
) -> dict[str, float]:
    """The weights of ``step`` against the ``first`` ones, on frames that chose neither."""
    _measure(module, data, test=True)
    after, kept = module.measured, deepcopy(module.state_dict())
    if step:
        module.load_state_dict(first)
        _measure(module, data, test=True)
        module.load_state_dict(kept)
    return {**paired_figures(module.measured, after), "kept_step": step}


def _finish(
    module: Module, data: FrameDataModule, out: Path, seen: Range, first: Mapping[str, Tensor]
) -> dict[str, float]:
    """Write the run's product, and give its figures. It began with the weights ``first``."""
    config, steps = module.config, module.config.total_steps
    if isinstance(module, CodebookModule):
        save_codebook(out / CODEBOOK_FILE, module.matrix())
    else:
        _export(out / "model.safetensors", seen, module)
    if not config.validation_frames:
        return {}
    unplotted = steps % config.validation_interval or not steps
    metrics = _measure(module, data, _reporters(config, out, steps) if unplotted else ())
    if isinstance(module, ReceiverModule) and config.is_fine_tuning:
        best = best_figures(out) if config.keep == "best" else {}
        if (step := int(best.pop("step", steps))) != steps:
            restore_best(module, out)
            _export(out / "model.safetensors", seen, module)
            metrics = best
        metrics |= _judged(module, data, first, step)
    logger = _logger(out)
    logger.log_hyperparams(_recorded(config), metrics, step=steps)
    if isinstance(module, UnrolledModule):
        write_layer_curves(logger, module, metrics["validation/miss_rate_fixed"], steps)
    logger.finalize("success")
    return metrics


def _fit(module: Module, data: FrameDataModule, out: Path) -> None:
    stop, state = StopRequest(out), _saved_state(out)
    if state is None and module.config.validation_frames:
        _measure(module, data, _reporters(module.config, out, 0))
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


def _module(
    config: TrainConfig, data: FrameDataModule, custom: Parts, start: Checkpoint | None
) -> Module:
    """The module to train, in the run's precision and with the weights of any ``start``."""
    module: Module
    if config.codebook is not None:
        if custom:
            raise InputError("a codebook is learned through a stored receiver: leave out custom")
        module = CodebookModule(config, data.source)
    elif config.receiver is not None:
        form = config.receiver
        if start is not None:
            form = form.completed_by(receiver_in(start, str(config.init)))
        module = ReceiverModule(config, custom, form)
    else:
        module = (UnrolledModule if config.channel_model is None else LearnedModule)(config, custom)
    if config.precision == 64:
        # Lightning would only convert it after loading a saved state into 32 bits.
        module.double()
    if start is not None and isinstance(module, ReceiverModule):
        start_receiver(module.receiver, start, str(config.init))
    elif start is not None and isinstance(module, UnrolledModule | LearnedModule):
        start_solver(module, start, str(config.init))
    return module


def _training_range(config: TrainConfig, data: FrameDataModule, start: Checkpoint | None) -> Range:
    """What the weights will have seen. A fine-tuned receiver has seen that of its ``start`` too."""
    seen = config.training_range(data.source.fitted)
    if start is None or not config.is_fine_tuning:
        return seen
    known = start.training_range
    return {key: (min(x[0], known[key][0]), max(x[1], known[key][1])) for key, x in seen.items()}


def train(config: TrainConfig, custom: Parts | None = None) -> dict[str, float]:
    """Train into ``config.out``, resuming what is there; return the final validation figures.

    Fine-tuning a receiver also gives its ``kept_step``, and P_e before and after on fresh frames.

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
    start = None if config.init is None else initial_checkpoint(config.init, custom)
    # The seed fixes a user's initial weights too, and leaves the global generator as it was.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        module = _module(config, data, custom, start)
    first = deepcopy(module.state_dict())
    if steps and not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError("model.frozen leaves nothing to train; use steps=0 to export it as it is")
    if config.devices > 1:
        check_importable(custom)
    if data.source.parts:
        data.source.parts[True].announce()
    inputs: dict[str, Any] = {
        "channels": data.source.users,
        "init": config.init and first,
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
        return _finish(module, data, out, _training_range(config, data, start), first)
