"""The frames counted so far, kept in memory and as one JSON line each on disk."""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from uura_torch.errors import InputError
from uura_torch.evaluation.sweeps.config import EvaluateConfig
from uura_torch.evaluation.sweeps.metrics import Figures


@dataclass
class Cell:
    """One contender at one sweep point: frames 0, 1, 2, … without gaps."""

    frames: list[Figures] = field(default_factory=list)
    errors: int = 0
    skipped: str | None = None


class Journal:
    """A frame counts only if it is the next one of a cell that is not done.

    So the counts depend on the config alone, whatever ran ahead, ran twice or was interrupted.
    """

    def __init__(self, config: EvaluateConfig, path: Path | None) -> None:
        self.config, self.path = config, path
        self.cells: dict[tuple[int, str], Cell] = defaultdict(Cell)
        if path is not None and path.exists():
            self._replay(path)

    def _replay(self, path: Path) -> None:
        content = path.read_bytes()
        whole = content.rfind(b"\n") + 1
        for number, line in enumerate(content[:whole].splitlines(), 1):
            try:
                entry = json.loads(line)
                self._accept(entry["point"], entry["decoder"], entry["frame"], entry["result"])
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{path}, line {number}, is damaged; delete that line to go on"
                ) from error
        # A kill can leave half a line. That frame is simply run again.
        with path.open("r+b") as file:
            file.truncate(whole)

    def done(self, point: int, label: str) -> bool:
        """Whether the cell was skipped, or has reached the frame cap or its target of errors."""
        cell, config = self.cells[point, label], self.config
        enough = config.target_errors is not None and cell.errors >= config.target_errors
        frames = len(cell.frames)
        return (
            bool(cell.skipped)
            or frames >= config.max_frames
            or (enough and frames >= config.min_frames)
        )

    def _accept(self, point: int, label: str, frame: int, result: Figures | str) -> bool:
        cell = self.cells[point, label]
        if self.done(point, label) or frame != len(cell.frames):
            return False
        if isinstance(result, str):
            cell.skipped = result
        else:
            cell.errors += int(result["errors"] or 0)
            cell.frames.append(result)
        return True

    def add(self, point: int, label: str, frame: int, result: Figures | str) -> None:
        """Count a frame's figures, or a reason for skipping the cell, and write it down."""
        if self._accept(point, label, frame, result) and self.path is not None:
            entry = {"point": point, "decoder": label, "frame": frame, "result": result}
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(entry) + "\n")

    def frames_left(self, point: int, label: str) -> int:
        """An estimate from the error rate so far, for the progress bar."""
        cell, config = self.cells[point, label], self.config
        if self.done(point, label):
            return 0
        needed = config.max_frames
        if config.target_errors is not None and cell.errors:
            needed = min(
                needed,
                max(config.min_frames, len(cell.frames) * config.target_errors // cell.errors),
            )
        return max(needed - len(cell.frames), 1)
