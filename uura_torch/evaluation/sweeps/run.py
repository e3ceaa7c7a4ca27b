"""``evaluate``: run decoders over a sweep, on the same frames, until each has enough."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.config import CALLABLE, Contender, EvaluateConfig, contenders
from uura_torch.evaluation.sweeps.executors import open_runner
from uura_torch.evaluation.sweeps.journal import Journal
from uura_torch.evaluation.sweeps.summary import Row, predicted_row, simulated_row
from uura_torch.evaluation.sweeps.tasks import Task
from uura_torch.io.checkpoint import checkpoint_path
from uura_torch.io.config import build, load_settings
from uura_torch.io.run_folder import claim_folder
from uura_torch.model.grid import ResourceGrid
from uura_torch.receiver.registry import TRAINED
from uura_torch.support.progress import progress_bar

# These change how far or where a sweep runs, not what any frame gives.
_FREE_KEYS = ("out", "workers", "scheduler", "min_frames", "max_frames", "target_errors")
_PRODUCTS = (
    *("frames.jsonl", "results.csv", "tensorboard"),
    *("p_e.png", "p_e.pdf", "detection_error.png", "detection_error.pdf"),
)


def _plain(value: Any) -> Any:
    """Settings as OmegaConf takes them: no dataclasses, arrays, tuples, ranges or paths."""
    if isinstance(value, ResourceGrid):
        return str(value)
    if is_dataclass(value) and not isinstance(value, type):
        return _plain(asdict(value))
    if isinstance(value, Mapping):
        if isinstance(grid := value.get("grid"), ResourceGrid):
            value = {**value, "subcarrier_spacing_hz": grid.subcarrier_spacing_hz}
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _decoder_entries(decoders: Any) -> tuple[list[Any], dict[int, Callable[..., Any]]]:
    """Entries for names, callables and mappings alike, and the callables by position."""
    entries, callables = [], {}
    for position, item in enumerate(decoders if isinstance(decoders, list) else [decoders]):
        entry = dict(item) if isinstance(item, Mapping) else {"name": item}
        if callable(function := entry.get("name")):
            callables[position] = function
            name = getattr(function, "__name__", type(function).__name__)
            entry = {"label": name, **entry, "name": f"{CALLABLE}{name}"}
        entries.append(entry)
    return entries, callables


def _checkpoint_digests(lines: Sequence[Contender]) -> dict[str, str]:
    """So that a sweep cannot resume with weights that were retrained in between."""
    paths = {
        line.label: checkpoint_path(line.options.get("checkpoint") or TRAINED[line.decoder])
        for line in lines
        if isinstance(line.decoder, str) and line.decoder in TRAINED
    }
    return {label: hashlib.sha256(path.read_bytes()).hexdigest() for label, path in paths.items()}


def _tasks(config: EvaluateConfig, lines: Sequence[Contender], journal: Journal) -> Iterator[Task]:
    for number, point in enumerate(config.points()):
        entries = []
        for line in lines:
            try:
                entries.append((line, line.scenario(config.scenario, point)))
            except InputError as error:
                journal.add(number, line.label, 0, str(error))
        for frame in range(config.max_frames):
            entries = [entry for entry in entries if not journal.done(number, entry[0].label)]
            if not entries:
                break
            due = [
                entry
                for entry in entries
                if frame >= len(journal.cells[number, entry[0].label].frames)
            ]
            if due:
                yield Task(number, frame, config.purpose, config.seed, due)


def _run(
    config: EvaluateConfig, lines: Sequence[Contender], journal: Journal, progress: bool
) -> None:
    def left_at(point: int) -> int:
        return max(journal.frames_left(point, line.label) for line in lines)

    left, completed = [left_at(point) for point in range(len(config.points()))], 0
    with (
        open_runner(config.workers, config.scheduler) as runner,
        progress_bar("frames", progress) as show,
    ):
        for task, results in runner(_tasks(config, lines, journal)):
            for label, result in results.items():
                journal.add(task.point, label, task.frame, result)
            left[task.point], completed = left_at(task.point), completed + 1
            show(completed, completed + sum(left))


def _rows(config: EvaluateConfig, lines: Sequence[Contender], journal: Journal) -> list[Row]:
    rows = []
    for number, point in enumerate(config.points()):
        for line in lines:
            cell, done = journal.cells[number, line.label], journal.done(number, line.label)
            rows.append(simulated_row(line.label, point, cell, done))
        rows.append(predicted_row(point, lines[-1].scenario(config.scenario, point)))
    return rows


def evaluate(
    config: str | Path | None = None,
    overrides: Sequence[str] = (),
    *,
    progress: bool = False,
    **settings: Any,
) -> list[Row]:
    """Run a sweep and return the rows of its results.csv, as dicts.

    Args:
        config: a shipped name or a YAML path to start from.
        overrides: ``key=value`` strings applied to it, as on the command line.
        progress: show a progress bar on standard error.
        settings: top-level keys of the config, which replace the file's. Among ``decoders`` may
            be a callable ``f(y, codebook, noise_var)`` that returns indices ``[K̂, L]``.

    With ``out`` the frames are recorded there as they finish, and the same call resumes.
    """
    if config is None and overrides:
        raise InputError("overrides need a config to apply to; pass keywords instead")
    stored = {} if config is None else load_settings("evaluate", config, overrides)
    return run_sweep({**stored, **_plain(settings)}, progress)


def plan_sweep(settings: Mapping[str, Any]) -> tuple[EvaluateConfig, list[Contender]]:
    """Check a sweep's settings in full, before anything is run or written."""
    entries, callables = _decoder_entries(settings.get("decoders", []))
    config = build(EvaluateConfig, {**settings, "decoders": entries})
    config.check_sweep()
    return config, contenders(config, callables)


def run_sweep(settings: Mapping[str, Any], progress: bool) -> list[Row]:
    """:func:`evaluate` on plain settings. An interrupted sweep still writes what it has."""
    typed, lines = plan_sweep(settings)
    out = Path(typed.out) if typed.out else None
    with ExitStack() as stack:
        if out is not None:
            extra = {"sweep order": list(typed.sweep), "checkpoints": _checkpoint_digests(lines)}
            stack.enter_context(claim_folder(out, "evaluate", typed, _FREE_KEYS, _PRODUCTS, extra))
        journal = Journal(typed, out / "frames.jsonl" if out else None)
        try:
            _run(typed, lines, journal, progress)
        finally:
            rows = _rows(typed, lines, journal)
            if out is not None:
                # Imported here so that a sweep without files never loads Matplotlib.
                from uura_torch.evaluation.reports.files import write_report

                write_report(out, rows, list(typed.sweep))
    return rows
