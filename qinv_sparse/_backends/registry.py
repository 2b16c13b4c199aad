"""Backends by name: the built-in ones, and those that other packages register."""

from typing import Any

from .._core.errors import ModelError
from .._core.fields import choose, fold, show
from .builtin import Contour, Cycle, Elimination, LogarithmicReduction, Newton, TruncatedAMG, TruncatedDirect
from .protocol import Backend

ENTRY_POINT_GROUP = "qinv_sparse.backends"
AUTO = "auto"
BUILT_IN: tuple[Backend, ...] = (
    Cycle(),
    LogarithmicReduction(),
    Newton(),
    TruncatedDirect(),
    TruncatedAMG(),
    Contour(),
)
ELIMINATION = Elimination()
"""It is known by its name, but is not listed: a program that runs each listed backend expects it to take any size."""


def _plug_ins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    taken = {fold(AUTO), *(fold(backend.name) for backend in (*BUILT_IN, ELIMINATION))}
    return {entry.name: entry for entry in entry_points(group=ENTRY_POINT_GROUP) if fold(entry.name) not in taken}


def backend_names() -> list[str]:
    """List the installed backends, without importing any plug-in.

    Returns
    -------
    list of str
        The built-in ones, and then those that other packages register under the entry point group
        "qinv_sparse.backends". The name "elimination", for small problems alone, may be given too.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> "cycle" in qs.backends.backend_names()
    True
    """
    return [backend.name for backend in BUILT_IN] + sorted(_plug_ins())


def find_backend(wanted: object) -> Backend | None:
    """The backend that a caller means, or None for `auto`."""
    if not isinstance(wanted, str):
        if isinstance(wanted, type) or not isinstance(wanted, Backend):
            raise ModelError(f"backend is {show(wanted)}; give a name, or an object with name, assess and solve.")
        return wanted
    if fold(wanted) == AUTO:
        return None
    for backend in (*BUILT_IN, ELIMINATION):
        if fold(backend.name) == fold(wanted):
            return backend
    name = choose("backend", wanted, [AUTO, *backend_names(), ELIMINATION.name])
    try:
        plug_in = _plug_ins()[name].load()()
    except Exception as error:
        raise ModelError(f"The plug-in backend {name!r} failed to load ({error!r}); reinstall or remove it.") from error
    if not isinstance(plug_in, Backend):
        raise ModelError(f"The plug-in backend {name!r} lacks name, assess or solve; reinstall or remove it.")
    return plug_in
