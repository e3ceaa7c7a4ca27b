"""``evaluate``: run decoders over a sweep, on the same frames, until each has enough."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.config import Contender, EvaluateConfig
from uura_torch.evaluation.sweeps.executors import Runner, open_runner
from uura_torch.evaluation.sweeps.journal import Journal, Point
from uura_torch.evaluation.sweeps.plan import Plan, plan_sweep
from uura_torch.evaluation.sweeps.search import crossing_row, walk
from uura_torch.evaluation.sweeps.summary import Outcome, Row, reference_rows, simulated_row
from uura_torch.evaluation.sweeps.tasks import Task
from uura_torch.io.config import blaming_invisible, load_settings, plain
from uura_torch.io.run_folder import claim_folder
from uura_torch.support.fingerprints import tensors_digest
from uura_torch.support.paths import as_path
from uura_torch.support.progress import progress_bar

# These change how far or where a sweep runs, not what any frame gives.
_FREE_KEYS = (
    *("out", "workers", "scheduler", "with_genie"),
    *("min_frames", "max_frames", "max_messages", "target_errors"),
)
_FIGURES = ("p_e", "detection_error", "calibration", "roc", "threshold", "lag", "delay")
_PRODUCTS = (
    *("frames.jsonl", "results.csv", "calibration.csv", "roc.csv", "thresholds.csv", "tensorboard"),
    *("lag.csv", "paired.csv"),
    *(f"{name}.{suffix}" for name in _FIGURES for suffix in ("png", "pdf")),
)


class _Job(NamedTuple):
    """Some contenders at one point."""

    key: Point
    point: dict[str, Any]
    lines: Sequence[Contender]


def _tasks(config: EvaluateConfig, jobs: Sequence[_Job], journal: Journal) -> Iterator[Task]:
    for key, point, lines in jobs:
        entries = []
        for line in lines:
            try:
                entries.append((line, line.scenario(config.scenario, point)))
            except InputError as error:
                journal.add(key, line.label, 0, str(error))
        for frame in range(config.max_frames):
            entries = [
                (line, scenario)
                for line, scenario in entries
                if not journal.done(key, line.label)
                and frame < config.frame_cap(scenario.num_active * (scenario.arrival_rate is None))
            ]
            if not entries:
                break
            due = [e for e in entries if frame >= len(journal.cells[key, e[0].label].frames)]
            if due:
                task = Task(key, frame, config.purpose, config.seed, due, config.with_stream)
                yield task.with_drawn_files()


class _Session:
    """Runs jobs into a journal, and remembers them for the report."""

    def __init__(self, journal: Journal, runner: Runner, show: Callable[[int, int], None]) -> None:
        self.journal, self.runner, self.show, self.completed = journal, runner, show, 0

    def run(self, jobs: Sequence[_Job]) -> None:
        def left_at(job: _Job) -> int:
            return max(self.journal.cells[job.key, line.label].frames_left() for line in job.lines)

        by_key = {job.key: job for job in jobs}
        left = {job.key: left_at(job) for job in jobs}
        for task, results in self.runner(_tasks(self.journal.config, jobs, self.journal)):
            for label, result in results.items():
                self.journal.add(task.point, label, task.frame, result)
            left[task.point], self.completed = left_at(by_key[task.point]), self.completed + 1
            self.show(self.completed, self.completed + sum(left.values()))


def _row(journal: Journal, job: _Job, line: Contender) -> Row:
    cell = journal.cells[job.key, line.label]
    return simulated_row(line.label, job.point, cell, cell.frames_left() == 0)


def _search(plan: Plan, session: _Session, jobs: list[_Job], crossings: list[Row]) -> None:
    """Walk every line at every point side by side. Fills ``jobs`` and ``crossings`` as it goes."""
    search, points = plan.config.search, plan.config.points()
    assert search is not None
    walks = {
        (n, line.label): (line, walk(search)) for n in range(len(points)) for line in plan.lines
    }
    answers: dict[tuple[int, str], Any] = dict.fromkeys(walks)
    while answers:
        asked = {}
        for (number, label), answer in answers.items():
            line, steps = walks[number, label]
            try:
                step = steps.send(answer)
            except StopIteration as end:
                found = crossing_row(end.value, search, lambda s, n=number: search.value(n, s))  # type: ignore[misc]
                crossings.append({"decoder": label, **points[number], **found})
                continue
            point = {search.field: search.value(number, step), **points[number]}
            asked[number, label] = _Job(f"{number}:{point[search.field]}", point, [line])
        jobs += asked.values()
        session.run(list(asked.values()))
        answers = {key: _row(session.journal, job, job.lines[0]) for key, job in asked.items()}


def _outcome(plan: Plan, journal: Journal, jobs: Sequence[_Job], crossings: list[Row]) -> Outcome:
    config, rows, frames = plan.config, [], []
    swept = list(config.sweep)
    if config.search is not None:
        field = config.search.field
        order = {repr(point): number for number, point in enumerate(config.points())}
        crossings.sort(key=lambda row: order[repr({key: row[key] for key in swept})])
        jobs = sorted(jobs, key=lambda job: (int(str(job.key).split(":")[0]), job.point[field]))
        swept = [field, *swept]
    for job in jobs:
        rows += [_row(journal, job, line) for line in job.lines]
        frames += [
            (line.label, job.point, journal.cells[job.key, line.label].frames) for line in job.lines
        ]
        if config.search is None:
            rows += reference_rows(plan, job.point)
    return Outcome(plan, swept, rows, frames, crossings)


def load_plan(
    config: str | Path | None, overrides: Sequence[str], settings: Mapping[str, Any]
) -> Plan:
    """The checked sweep of a config, its overrides and the ``settings`` that replace its keys."""
    if config is None and overrides:
        raise InputError("overrides need a config to apply to; pass keywords instead")
    with blaming_invisible("evaluate", config, overrides):
        stored = {} if config is None else load_settings("evaluate", config, overrides)
        return plan_sweep({**stored, **plain(settings)})


def run_sweep(plan: Plan, progress: bool) -> Outcome:
    """Run a checked sweep. An interrupted sweep still writes what it has."""
    config, out = plan.config, as_path(plan.config.out) if plan.config.out else None
    jobs: list[_Job] = []
    crossings: list[Row] = []
    with ExitStack() as stack:
        if out is not None:
            extra: dict[str, Any] = {
                "sweep order": list(config.sweep),
                "checkpoints": plan.checkpoint_digests(),
            }
            if plan.file is not None:
                extra["content of channels"] = tensors_digest(plan.file.content())
            if digests := plan.codebook_digests():
                extra["content of codebook"] = digests
            stack.enter_context(claim_folder(out, "evaluate", config, _FREE_KEYS, _PRODUCTS, extra))
        if plan.file is not None:
            plan.file.announce()
        journal = Journal(config, out and out / "frames.jsonl", plan.origins() if out else None)
        if config.search is None:
            jobs = [_Job(n, point, plan.lines) for n, point in enumerate(config.points())]
        try:
            with (
                open_runner(config.workers, plan.client or config.scheduler) as runner,
                progress_bar("frames", progress) as show,
            ):
                session = _Session(journal, runner, show)
                if config.search is None:
                    session.run(jobs)
                else:
                    _search(plan, session, jobs, crossings)
        finally:
            outcome = _outcome(plan, journal, jobs, crossings)
            if out is not None and outcome.rows:
                # Imported here so that a sweep without files never loads Matplotlib.
                from uura_torch.evaluation.reports.files import write_report

                write_report(out, outcome)
    return outcome


def evaluate(
    config: str | Path | None = None,
    overrides: Sequence[str] = (),
    *,
    progress: bool = False,
    **settings: Any,
) -> list[Row]:
    """Run a sweep and return the rows of its results.csv, or of a search's thresholds.csv.

    Args:
        config: a shipped name or a YAML path to start from.
        overrides: ``key=value`` strings applied to it, as on the command line.
        progress: show a progress bar on standard error.
        settings: top-level keys of the config, which replace the file's. Among ``decoders`` may
            be a :class:`Scheme`, or a callable ``f(y, codebook, noise_var)`` that returns indices
            ``[K̂, L]``; among ``detectors``, one that returns γ. ``channel`` may be a callable
            ``f(scenario, generator)``, ``channels`` a file, and ``scheduler`` a Dask ``Client``.

    With ``out`` the frames are recorded there as they finish, and the same call resumes.
    """
    outcome = run_sweep(load_plan(config, overrides, settings), progress)
    return outcome.rows if outcome.plan.config.search is None else outcome.crossings
