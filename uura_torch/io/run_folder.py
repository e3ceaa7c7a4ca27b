"""An output folder that belongs to one config, so that the same command can resume in it."""

import json
import platform
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, asdict, fields, is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from filelock import FileLock, Timeout

from uura_torch.errors import InputError, UuraWarning
from uura_torch.io.atomic import PARTIAL_PREFIX, write_text
from uura_torch.io.config import to_yaml
from uura_torch.io.versions import FORMAT_VERSIONS, check_version
from uura_torch.support.notices import notify
from uura_torch.support.version import __version__

_MARKER = "run.json"
_LOCK = ".lock"
CUSTOM_CODE, _CUSTOM_IN_VERSION_2 = "code of custom", "content of custom"


def _first_difference(stored: Any, given: Any, path: str = "") -> str | None:
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        stored, given = dict(enumerate(stored)), dict(enumerate(given))
    if isinstance(stored, dict) and isinstance(given, dict):
        keys = dict.fromkeys([*stored, *given])
        found = (_first_difference(stored.get(k), given.get(k), f"{path}{k}.") for k in keys)
        return next((text for text in found if text), None)
    return None if stored == given else f"{path.rstrip('.')} is {stored!r} there, {given!r} here"


def _upgraded(stored: Any, schema: Any) -> Any:
    """Settings of an earlier version, with every field added since at its default."""
    if not isinstance(stored, dict):
        return stored
    filled, hints = dict(stored), get_type_hints(schema)
    for field in fields(schema):
        factory = field.default_factory
        default = field.default if factory is MISSING else factory()
        value = filled.setdefault(field.name, {} if is_dataclass(default) else default)
        if is_dataclass(hint := hints[field.name]):
            filled[field.name] = _upgraded(value, hint)
        elif get_origin(hint) is list and is_dataclass(item := get_args(hint)[0]):
            filled[field.name] = [_upgraded(entry, item) for entry in value]
    return json.loads(json.dumps(filled))


def _record(out: Path) -> tuple[int, str, Any]:
    try:
        record = json.loads((out / _MARKER).read_text(encoding="utf-8"))
        found = record["format_version"], record["kind"], record["identity"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{out / _MARKER} is damaged or not ours; choose another out=") from error
    check_version("run", found[0])
    return found


def kind_of(out: Path) -> str | None:
    """The command that wrote a folder, if any did."""
    return _record(out)[1] if (out / _MARKER).is_file() else None


def _check_owner(out: Path, kind: str, identity: Any, schema: type, free: Collection[str]) -> None:
    version, stored_kind, stored = _record(out)
    if stored_kind == kind:
        stored = {key: value for key, value in _upgraded(stored, schema).items() if key not in free}
    if stored.pop(_CUSTOM_IN_VERSION_2, None):
        stored[CUSTOM_CODE] = identity.get(CUSTOM_CODE, "given")
        text = "was begun by an earlier release, so an edit of your custom classes is not noticed"
        notify(UuraWarning(f"{out} {text}"))
    if version < 4 and "checkpoints" in stored:
        # These recorded the default weights of `learned`, which the library's fingerprint covers.
        now = identity.get("checkpoints", {})
        stored["checkpoints"] = {k: v for k, v in stored["checkpoints"].items() if k in now}
    difference = _first_difference(
        {"command": stored_kind, **stored}, {"command": kind, **identity}
    )
    if difference:
        raise InputError(
            f"{out} holds the results of another config ({difference}); choose another out="
        )


@contextmanager
def claim_folder(
    out: Path,
    kind: str,
    config: Any,
    free_keys: Collection[str],
    products: Collection[str],
    extra: Mapping[str, Any] | None = None,
) -> Iterator[None]:
    """Hold ``out`` for a config. Its fields in ``free_keys`` may differ from an earlier run's.

    ``products`` names what the run will write, so that no file of the user's is replaced.
    ``extra`` holds facts outside the config that must not differ either.
    """
    settings = {**asdict(config), "version": FORMAT_VERSIONS["config"]}
    free_keys = {"version", *free_keys}
    fixed = {key: value for key, value in settings.items() if key not in free_keys}
    identity = json.loads(json.dumps({**fixed, **(extra or {})}))
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, not a folder")
    out.mkdir(parents=True, exist_ok=True)
    foreign = [name for name in ("config.yaml", *products) if (out / name).exists()]
    if foreign and not (out / _MARKER).exists():
        raise InputError(f"{out / foreign[0]} exists and would be replaced; choose another out=")
    lock = FileLock(out / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"another run is writing to {out}") from error
    try:
        if (out / _MARKER).exists():
            _check_owner(out, kind, identity, type(config), free_keys)
        else:
            versions = {
                name: metadata.version(name) for name in ("torch", "numpy", "scipy", "lightning")
            }
            record = {
                "format_version": FORMAT_VERSIONS["run"],
                "kind": kind,
                "identity": identity,
                "versions": {
                    "uura_torch": __version__,
                    "python": platform.python_version(),
                    **versions,
                },
            }
            write_text(out / _MARKER, json.dumps(record, indent=1))
        for leftover in out.glob(f"{PARTIAL_PREFIX}*"):
            leftover.unlink()
        write_text(out / "config.yaml", to_yaml(settings))
        yield
    finally:
        lock.release()
