"""The frames counted so far, kept in memory and as one JSON line each on disk."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uura_torch.errors import InputError, UuraWarning
from uura_torch.evaluation.sweeps.config import EvaluateConfig, Origin
from uura_torch.evaluation.sweeps.metrics import Figures
from uura_torch.evaluation.sweeps.stopping import Tally
from uura_torch.support.fingerprints import SCHEME
from uura_torch.support.notices import notify

Point = int | str
"""A sweep point's number, or in a search that number and the step."""


class Journal:
    """A frame counts only if it is the next one of a cell that is not done.

    So the counts depend on the config alone, whatever ran ahead, ran twice or was interrupted.
    Each line names the code that produced it, and a cell never mixes two.
    """

    def __init__(
        self, config: EvaluateConfig, path: Path | None, origins: Mapping[str, Origin] | None = None
    ) -> None:
        self.config, self.path, self.origins = config, path, origins or {}
        self.cells: dict[tuple[Point, str], Tally] = defaultdict(lambda: Tally(config))
        self._taken_for: dict[str, str] = {}
        """For the frames of an earlier release: the user's code when they were first resumed."""
        if path is not None and path.exists():
            self._replay(path)

    def _read(self, path: Path) -> dict[tuple[Point, str], dict[Any, Tally]]:
        """Each cell's frames by the code that produced them, the most recent code last."""
        content, found = path.read_bytes(), defaultdict(dict)  # type: ignore[var-annotated]
        whole = content.rfind(b"\n") + 1
        for number, line in enumerate(content[:whole].splitlines(), 1):
            try:
                entry = json.loads(line)
                if "taken_for" in entry:
                    self._taken_for.setdefault(entry["decoder"], entry["taken_for"])
                # Release 0.1 wrote down failures, which may have been passing ones.
                elif not isinstance(entry["result"], str):
                    origin = self.origins.get(entry["decoder"])
                    by = (
                        tuple(entry["by"])
                        if "by" in entry
                        else origin and origin.in_first_release()
                    )
                    versions = found[entry["point"], entry["decoder"]]
                    cell = versions[by] = versions.pop(by, None) or Tally(self.config)
                    cell.count(entry["frame"], entry["result"])
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(
                    f"{path}, line {number}, is damaged; delete that line to go on"
                ) from error
        # A kill can leave half a line. That frame is simply run again.
        with path.open("r+b") as file:
            file.truncate(whole)
        return found

    def _is_users(self, recorded: str | None, label: str) -> bool:
        """Whether frames were made by the user's code as it is. Earlier releases cannot say."""
        user = self.origins[label].user
        if not user or (recorded or "").startswith(SCHEME):
            return recorded in (user, None)
        if label not in self._taken_for:
            self._taken_for[label] = user
            self._write({"decoder": label, "taken_for": user})
            notify(
                UuraWarning(
                    f"an earlier release wrote {self.path}, so it is not known whether {label!r} "
                    "has been edited since. Its finished points are kept; if it has been, choose "
                    "another out=. From now on an edit is noticed"
                )
            )
        return self._taken_for[label] == user

    def _write(self, entry: Mapping[str, Any]) -> None:
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(entry) + "\n")

    def _replay(self, path: Path) -> None:
        kept, again = set(), set()
        for (point, label), versions in self._read(path).items():
            origin = self.origins.get(label)
            current = origin and (origin.user, origin.library)
            if current in versions:
                self.cells[point, label] = versions[current]
                continue
            same_user = [
                cell
                for by, cell in versions.items()
                if origin and by and self._is_users(by[0], label)
            ]
            if finished := [cell for cell in same_user if cell.frames_left() == 0]:
                self.cells[point, label], finished[-1].earlier_code = finished[-1], True
                kept.add(label)
            elif origin is not None:
                again.add(label)
        if again:
            notify(
                UuraWarning(
                    f"the code behind {', '.join(map(repr, sorted(again)))} has changed since "
                    f"{path} was "
                    "written, so those frames are run again; the old lines stay in the file, "
                    "uncounted"
                )
            )
        if kept:
            notify(
                UuraWarning(
                    f"finished points of {', '.join(map(repr, sorted(kept)))} come from earlier "
                    "code, as "
                    "the column 'code' says; choose another out= to measure today's"
                )
            )

    def done(self, point: Point, label: str) -> bool:
        """Whether the cell was skipped, or has reached the frame cap or its target of errors."""
        return self.cells[point, label].frames_left() == 0

    def add(self, point: Point, label: str, frame: int, result: Figures | str) -> None:
        """Count a frame's figures and write them down, or note why the cell is skipped.

        A reason is not written: it may not hold next time, or on another machine.
        """
        cell = self.cells[point, label]
        if isinstance(result, str):
            if not self.done(point, label) and frame == len(cell.frames):
                cell.skipped = result
        elif cell.count(frame, result):
            entry: dict[str, Any] = {
                "point": point,
                "decoder": label,
                "frame": frame,
                "result": result,
            }
            if (origin := self.origins.get(label)) is not None:
                entry["by"] = [origin.user, origin.library]
            self._write(entry)
