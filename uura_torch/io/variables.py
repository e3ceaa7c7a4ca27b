"""Finding a variable of a file by its usual names, or by the one that the user gave."""

from collections.abc import Callable
from typing import Any

from uura_torch.errors import InputError
from uura_torch.io.readers import Variables


def find(
    variables: Variables,
    usual: tuple[str, ...],
    given: str | None = None,
    flag: str | None = None,
    plausible: Callable[[Any], bool] = lambda _: True,
) -> Any:
    """The variable called ``given``, or by one of the ``usual`` names in any case; else None."""
    wanted = usual if given is None else (given.lower(),)
    found = [
        name
        for name in variables
        if name.lower() in wanted or name.lower().split(".")[-1] in wanted
    ]
    if given in variables:
        found = [str(given)]
    elif len(found) > 1:
        found = [name for name in found if plausible(variables[name])] or found
    if len(found) > 1:
        settle = f"choose one with {flag}" if flag else "keep only one"
        raise InputError(
            f"the variables {' and '.join(map(repr, found))} could each be {usual[0]}; {settle}"
        )
    if not found and given is not None:
        raise InputError(f"there is no variable {given!r} ({flag}); found: {listing(variables)}")
    if found and isinstance(variables[found[0]], InputError):
        raise InputError(f"variable {found[0] or usual[0]!r} {variables[found[0]]}")
    return variables[found[0]] if found else None


def listing(variables: Variables) -> str:
    """The first few names, for an error."""
    return (
        ", ".join([repr(name) for name in variables if name and not name.startswith("__")][:20])
        or "none"
    )
