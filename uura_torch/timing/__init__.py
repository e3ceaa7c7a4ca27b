"""Speed and memory, as ratios within one run."""

from collections.abc import Iterator, Sequence

from threadpoolctl import threadpool_limits

from uura_torch.errors import InputError
from uura_torch.io.tables import write_csv
from uura_torch.support.checks import as_choice, as_count
from uura_torch.support.paths import as_path
from uura_torch.support.threads import torch_threads
from uura_torch.timing import comparisons, resources, scaling, searching, streaming
from uura_torch.timing.timing import Rows, describe_machine

_SECTIONS = {
    "detectors": comparisons.detectors,
    "decoders": comparisons.decoders,
    "batches": comparisons.batches,
    "grid": comparisons.grid,
    "gradient": comparisons.gradient,
    "scaling": scaling.scaling,
    "search": searching.search,
    "stream": streaming.stream,
    "listen": streaming.listen,
    "profile": resources.profile,
    "memory": resources.memory,
    "workers": resources.workers,
}
_DEFAULT = ("detectors", "decoders")


def run_benchmark(
    sections: Sequence[str], repeats: int = 5, threads: int = 1, out: str | None = None
) -> Iterator[tuple[str, Rows]]:
    """Yield a title and a table for the machine, then for each section; ``out`` gets CSV copies."""
    for name in sections:
        as_choice("section", name, [*_SECTIONS, "all"])
    repeats, threads = as_count("repeats", repeats, 1), as_count("threads", threads, 1, 1024)
    names = list(_SECTIONS) if "all" in sections else list(dict.fromkeys(sections or _DEFAULT))
    targets = {name: as_path(out) / f"{name}.csv" for name in names} if out else {}
    for target in targets.values():
        if target.exists():
            raise InputError(f"{target} exists; choose another out=")
    with torch_threads(threads), threadpool_limits(threads):
        yield "machine", [describe_machine(threads, repeats)]
        for name in names:
            rows = _SECTIONS[name](repeats)
            if out:
                write_csv(targets[name], rows, overwrite=False)
            yield f"{name}: {(_SECTIONS[name].__doc__ or '').splitlines()[0]}", rows
