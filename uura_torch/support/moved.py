"""The import paths of earlier releases, which stay valid: each is the module that it became."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "uura_torch."
MOVED = {
    "checks": "support.checks",
    "limits": "support.limits",
    "threads": "support.threads",
    "progress": "support.progress",
    "shipped": "support.shipped",
    "codebook": "model.codebook",
    "messages": "model.messages",
    "tree_code": "model.tree_code",
    "signals": "model.signals",
    "likelihood": "maths.likelihood",
    "inverse": "maths.inverse",
    "geometry": "maths.geometry",
    "noise": "detectors.noise",
    "result": "decoders.result",
    "api": "receiver.api",
    "registry": "receiver.registry",
    "trained": "receiver.weights",
    "io.recordings": "frontend.cutting",
    "evaluation.config": "evaluation.sweeps.config",
    "evaluation.executors": "evaluation.sweeps.executors",
    "evaluation.journal": "evaluation.sweeps.journal",
    "evaluation.tasks": "evaluation.sweeps.tasks",
    "evaluation.metrics": "evaluation.sweeps.metrics",
    "evaluation.summary": "evaluation.sweeps.summary",
    "evaluation.intervals": "evaluation.sweeps.intervals",
    "evaluation.sweep": "evaluation.sweeps.run",
    "evaluation.analytic": "evaluation.references.analytic",
    "evaluation.genie": "evaluation.references.genie",
    "evaluation.ladder": "evaluation.references.ladder",
    "evaluation.plots": "evaluation.reports.plots",
    "evaluation.report": "evaluation.reports.files",
}


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        moved = fullname.startswith(_PACKAGE) and fullname.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(fullname, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever `sys.modules` holds once this has run.
        home = _PACKAGE + MOVED[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(home)


def install() -> None:
    """Let the old paths be imported. Nothing is loaded until one is."""
    sys.meta_path.append(_Aliases())
