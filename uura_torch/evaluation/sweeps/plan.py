"""From a sweep's settings to its contenders, checked in full before anything is run or written."""

import hashlib
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from uura_torch.api.budget import check_decoding
from uura_torch.api.registry import TRAINED, make_decoder, make_detector
from uura_torch.errors import InputError, LimitError
from uura_torch.evaluation.rivals.pilots import PILOTS, pilot_scheme
from uura_torch.evaluation.sweeps.config import (
    CHANNEL_DECODERS,
    GENIES,
    LONE_USER,
    PREDICTED,
    TRACKING_GENIE,
    Contender,
    DecoderEntry,
    EvaluateConfig,
    Origin,
    combinations,
)
from uura_torch.evaluation.sweeps.objects import PREFIX, Objects, name_of
from uura_torch.io.checkpoint import StoredWeights, read_weights
from uura_torch.io.config import build
from uura_torch.io.named_codebooks import DRAWN, digest_of, own_codebook
from uura_torch.simulation import Scenario
from uura_torch.simulation.channel_file import ChannelFile, read_channels
from uura_torch.simulation.transmitter import check_simulation
from uura_torch.support.checks import as_choice
from uura_torch.support.fingerprints import SCHEME, fingerprint_or_warn, library_fingerprint

# These still give every frame the figures that they gave it in release 0.1.
_UNCHANGED = ("paper", "unrolled", "separate", "coupled", *GENIES)


class Plan(NamedTuple):
    """A checked sweep."""

    config: EvaluateConfig
    lines: list[Contender]
    client: Any
    """The caller's Dask client, if any."""
    file: ChannelFile | None = None

    @property
    def by_channel(self) -> bool:
        """Whether a decoder stitches by channel, so that the references for those apply."""
        return any(line.by_channel for line in self.lines)

    @property
    def by_gain(self) -> bool:
        """Whether the references for stitching by gain apply to any line, or are all there is."""
        own = [line for line in self.lines if not line.is_reference]
        return not own or any(line.by_gain for line in own)

    def checkpoint_digests(self) -> dict[str, str]:
        """So that a sweep cannot resume with weights that were retrained in between."""
        return {
            line.label: hashlib.sha256(weights.data).hexdigest()
            for line in self.lines
            if isinstance(weights := line.options.get("checkpoint"), StoredWeights)
        }

    def codebook_digests(self) -> dict[str, str]:
        """The same for the user's own codebooks."""
        config, own = self.config, (line.changes.get("codebook") for line in self.lines)
        names = {config.scenario.codebook, *config.sweep.get("codebook", ()), *filter(None, own)}
        return {name: digest_of(own_codebook(name)) for name in sorted(names) if name not in DRAWN}

    def origins(self) -> dict[str, Origin]:
        """The code behind each line."""
        found = {}
        for line in self.lines:
            parts = (line.decoder, None if self.file else line.channel, *line.options.values())
            own = [part for part in parts if Objects().tokenised(part) != part]
            unchanged = isinstance(line.decoder, str) and line.decoder in _UNCHANGED
            outcome = "cannot be ruled out, and its frames run again whenever the sweep resumes"
            user = own and (fingerprint_or_warn(own, repr(line.label), outcome) or _unique())
            found[line.label] = Origin(user or "", library_fingerprint(), unchanged)
        return found


def _unique() -> str:
    return SCHEME + secrets.token_hex(6)


def _entries(given: Any) -> list[Any]:
    """Names, objects and mappings alike as mappings."""
    entries = []
    for item in given if isinstance(given, list) else [given]:
        entry = dict(item) if isinstance(item, Mapping) else {"name": item}
        if not isinstance(entry.get("name", ""), str):
            entry = {"label": name_of(entry["name"]), **entry}
        entries.append(entry)
    return entries


def _contenders(
    entry: DecoderEntry, detects: bool, config: EvaluateConfig, objects: Objects
) -> Iterator[Contender]:
    known = config.known_count if entry.known_count is None else entry.known_count
    for key in entry.scenario:
        as_choice("scenario key", key, asdict(config.scenario))
    method = objects.resolved(entry.name)
    for varied in combinations("grid", entry.grid):
        options = objects.resolved({**entry.options, **varied})
        if method == PILOTS and not detects:
            pilot_scheme(**options)
        elif isinstance(method, str) and method != TRACKING_GENIE:
            # The shipped receiver counts as a part of the library, and is in its fingerprint.
            default = ("detector" if detects else "decoder") if method == "unrolled" else None
            if method in (*TRAINED, *CHANNEL_DECODERS) and isinstance(
                name := options.get("checkpoint") or default, str
            ):
                # Workers get the weights themselves; a name could mean another file there.
                options["checkpoint"] = read_weights(name)
            make_detector(method, options) if detects else make_decoder(method, None, options)
        suffixes = (f"{key}={str(value).removeprefix(PREFIX)}" for key, value in varied.items())
        label = " ".join([entry.label or entry.name, *suffixes])
        yield Contender(label, method, known, options, entry.scenario, detects)


def _with_references(found: list[Contender], config: EvaluateConfig) -> list[Contender]:
    if (
        config.search is not None
        or (config.detectors and not config.decoders)
        or config.has_arrivals
    ):
        return found
    plain = any(c.decoder == "paper" and not c.options and not c.changes for c in found)
    if config.with_paper and not plain:
        label = "paper (defaults)" if any(c.label == "paper" for c in found) else "paper"
        found = [*found, Contender(label, "paper", config.known_count, {}, {})]
    tracked = config.with_genie and any(c.decoder in CHANNEL_DECODERS for c in found)
    tracked = tracked and not any(c.label == TRACKING_GENIE for c in found)
    names = [*GENIES, *[TRACKING_GENIE] * tracked]
    return [*found, *(Contender(name, name, True, {}, {}) for name in names)]


def _check_sizes(config: EvaluateConfig, lines: list[Contender]) -> None:
    """Refuse a point that is over a limit. Other faults only skip the line that has them."""
    for point in config.points():
        for line in lines:
            try:
                scenario = line.scenario(config.scenario, point)
            except LimitError:
                raise
            except InputError:
                continue
            if isinstance(line.channel, ChannelFile):
                line.channel.check(scenario)
            if scenario.num_devices is not None and not line.detects:
                raise InputError("num_devices is for detectors alone: devices send no messages")
            if config.scheduler is None:
                check_simulation(scenario)
                sizes = scenario.codeword_length, scenario.codebook_size, scenario.num_antennas
                if isinstance(line.decoder, str) and line.decoder not in (*GENIES, PILOTS):
                    on_grid = scenario.grid is not None
                    check_decoding(
                        line.decoder, *sizes, scenario.num_slots, scenario.num_active, on_grid
                    )


def plan_sweep(settings: Mapping[str, Any]) -> Plan:
    """Check a sweep's plain settings, which may hold Python objects."""
    settings, objects, client = dict(settings), Objects(), None
    if hasattr(settings.get("scheduler"), "submit"):
        client, settings["scheduler"] = settings["scheduler"], "a Dask client"
    for key in ("decoders", "detectors"):
        settings[key] = _entries(settings.get(key, []))
    config = build(EvaluateConfig, objects.tokenised(settings))
    file = None
    if config.channels is not None:
        first = build(Scenario, config.scenario.settings(config.points()[0]))
        file = read_channels(config.channels, config.channel_name, config.channel_axes, first)
        if config.validation_share is not None:
            file = file.split(config.validation_share)[1]
        settings["scenario"] = file.completed(settings.get("scenario", {}))
        config = build(EvaluateConfig, objects.tokenised(settings))
    config.check_sweep()
    lines = [
        line
        for detects, entries in ((False, config.decoders), (True, config.detectors))
        for entry in entries
        for line in _contenders(entry, detects, config, objects)
    ]
    if config.channel is not None and not callable(objects.resolved(config.channel)):
        raise InputError(
            "channel takes a Python function; name a built-in one in scenario.channel, or a file "
            "as channels"
        )
    channel = file or objects.resolved(config.channel)
    lines = [line._replace(channel=channel) for line in _with_references(lines, config)]
    if not lines:
        raise InputError("a search needs at least one decoder")
    labels = [PREDICTED, LONE_USER, *(line.label for line in lines)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"two lines of the results are called {repeated[0]!r}; give each its own label"
        )
    _check_sizes(config, lines)
    return Plan(config, lines, client, file)
