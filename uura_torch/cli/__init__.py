"""The ``uura`` command. Commands import the library when they run, so that help comes at once."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from uura_torch.cli import decoding, encoding, experiments, frames, listening, reporting
from uura_torch.errors import InputError, Interrupted, WorkerError
from uura_torch.support.version import __version__

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="uura_torch")
def uura() -> None:
    """Decode, train and evaluate uncoupled unsourced random access in massive MIMO."""


for _command in (
    *frames.COMMANDS,
    encoding.encode,
    decoding.decode,
    listening.listen,
    *experiments.COMMANDS,
    reporting.report,
):
    uura.add_command(_command)


def _say(kind: str, message: object) -> None:
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(str(message).split()))
    click.echo(f"{kind}: {line}", err=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status; every failure of input is one line."""
    for stream in (sys.stdout, sys.stderr):
        # What a code page lacks is written as an escape, so that nothing of a message is lost.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            uura.main(list(arguments) or ["--help"], prog_name="uura", standalone_mode=False)
        except click.Abort as abort:
            if isinstance(stop := abort.__cause__, Interrupted):
                _say("interrupted", stop)
                return 128 + stop.signal_number
            _say("interrupted", "train, evaluate and reproduce resume with the same command")
            return INTERRUPTED
        except click.ClickException as error:
            _say("error", error.format_message())
            return BAD_INPUT
        except WorkerError as error:
            _say("error", error)
            return FAILED
        except (InputError, OSError) as error:
            _say("error", error)
            return BAD_INPUT
    return 0


def main() -> None:
    """The console script."""
    # Small matrices gain nothing from NumPy's threads, which would only compete with torch's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing torch makes many objects and no garbage, so frequent collections only cost time.
    gc.set_threshold(50_000)
    status = run(sys.argv[1:])
    # Nor need the interpreter go through them all once more as it ends, which takes seconds.
    gc.freeze()
    sys.exit(status)
