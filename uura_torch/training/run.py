"""One training run, from a config to ``model.safetensors``."""

import logging
import math
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from uura_torch.errors import InputError
from uura_torch.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from uura_torch.io.run_folder import claim_folder
from uura_torch.support.threads import torch_threads
from uura_torch.training.callbacks import (
    AtStep,
    Comparison,
    LayerCurves,
    SaveState,
    write_layer_curves,
)
from uura_torch.training.config import TrainConfig
from uura_torch.training.data import FrameDataModule
from uura_torch.training.learned_module import LearnedModule
from uura_torch.training.module import UnrolledModule

# These do not change what is learned, so a run may resume with other values.
_FREE_KEYS = ("out", "threads", "save_every", "validate_every")
FIRST_STAGE = "first_stage.safetensors"
_PRODUCTS = ("model.safetensors", FIRST_STAGE, "state.ckpt", "tensorboard")


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice on data loaders, which does not apply to simulated batches."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", ".*(many workers|before the epoch ended|LeafSpec|sync_dist).*"
            )
            yield
    finally:
        logger.setLevel(level)


def _hardware(config: TrainConfig) -> dict[str, Any]:
    precision = f"{config.precision}-true"
    return {
        "accelerator": config.accelerator,
        "precision": precision,
        "enable_checkpointing": False,
    }


def _logger(out: Path) -> TensorBoardLogger:
    return TensorBoardLogger(out, name="tensorboard", version="", default_hp_metric=False)


def _export(path: Path, module: Any) -> None:
    config = module.config
    model = module.decoder.channel_model if isinstance(module, LearnedModule) else None
    checkpoint = Checkpoint(module.solver, config.training_range(), model, config.detector)
    save_checkpoint(path, checkpoint, _recorded(config))


def _recorded(config: TrainConfig) -> dict[str, Any]:
    return {key: value for key, value in asdict(config).items() if key != "out"}


def _trainer(config: TrainConfig, out: Path) -> lightning.Trainer:
    callbacks: list[lightning.Callback] = [Comparison(out / "tensorboard")]
    if config.channel_model is None:
        callbacks.append(LayerCurves())
    elif config.steps:
        callbacks.append(AtStep(config.channel_steps, partial(_export, out / FIRST_STAGE)))
    spawned = DDPStrategy(start_method="spawn", find_unused_parameters=True)
    return lightning.Trainer(
        **_hardware(config),
        devices=config.devices,
        strategy=spawned if config.devices > 1 else "auto",
        max_steps=config.total_steps,
        val_check_interval=config.validate_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        gradient_clip_val=1.0,
        log_every_n_steps=min(10, config.validate_every),
        logger=_logger(out),
        callbacks=[*callbacks, SaveState(out / "state.ckpt", config.save_every)],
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
        torch.load(path, map_location="cpu", weights_only=True)["state_dict"]
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
        TypeError,
    ) as error:
        raise InputError(f"{path} is damaged; delete it to train from the start") from error
    return path


def _start_from(name: str, module: UnrolledModule | LearnedModule) -> None:
    """Copy a checkpoint's layers, and its channel model if it has one, into ``module``."""
    loaded = load_checkpoint(name)
    pairs: list[tuple[torch.nn.Module, torch.nn.Module]] = [(module.solver, loaded.solver)]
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
    module: UnrolledModule | LearnedModule, data: FrameDataModule, out: Path, step: int | None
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
    return dict(trainer.validate(module, data, verbose=False)[0])


def train(config: TrainConfig) -> dict[str, float]:
    """Train into ``config.out``, resuming what is there; return the final validation figures."""
    if not config.out:
        raise InputError("training needs an output folder: give out=DIR")
    out, steps = Path(config.out), config.total_steps
    data = FrameDataModule(config)
    module = UnrolledModule(config) if config.channel_model is None else LearnedModule(config)
    if steps and not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError("model.frozen leaves nothing to train; use steps=0 to export it as it is")
    if config.init is not None:
        _start_from(config.init, module)
    with (
        claim_folder(out, "train", config, _FREE_KEYS, _PRODUCTS),
        torch_threads(config.threads),
        _quiet_lightning(),
    ):
        if steps:
            state = _saved_state(out)
            if state is None:
                _validate(module, data, out, 0)
            _trainer(config, out).fit(module, data, ckpt_path=state, weights_only=True)
        _export(out / "model.safetensors", module)
        metrics = _validate(
            module, data, out, steps if steps % config.validate_every or not steps else None
        )
        logger = _logger(out)
        logger.log_hyperparams(_recorded(config), metrics, step=steps)
        if isinstance(module, UnrolledModule):
            write_layer_curves(logger, module, metrics["validation/miss_rate_fixed"], steps)
        logger.finalize("success")
    return metrics
