"""Finding backends, filters and methods, through the `motes` entry-point group."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import metadata
from typing import TYPE_CHECKING, Any

import pluggy

from motes._warning import warn_user
from motes.errors import BackendError, suggest

if TYPE_CHECKING:
    from motes.backend import Backend

hookimpl = pluggy.HookimplMarker("motes")
_hookspec = pluggy.HookspecMarker("motes")


class _Hooks:
    @_hookspec
    def motes_backends(self) -> Iterable[Backend]:
        """The backends that a plugin provides."""
        raise NotImplementedError

    @_hookspec
    def motes_filters(self) -> Iterable[Any]:
        """The filters that a plugin provides."""
        raise NotImplementedError

    @_hookspec
    def motes_methods(self) -> Iterable[Any]:
        """The inference methods that a plugin provides."""
        raise NotImplementedError


@dataclass
class Registry:
    """The plugins that loaded, and the reason for each that did not."""

    manager: pluggy.PluginManager
    broken: dict[str, str] = field(default_factory=dict)
    _found: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, plugin: object, name: str | None) -> None:
        try:
            self.manager.register(plugin, name)
            self.manager.check_pending()
        except pluggy.PluginValidationError:
            self.manager.unregister(plugin)
            raise
        self._found.clear()

    def remove(self, plugin: object) -> None:
        self.manager.unregister(plugin)
        self._found.clear()

    def note_broken(self, name: str, fault: Exception) -> None:
        self.broken[name] = f"{type(fault).__name__}: {fault}"
        message = f"The plugin '{name}' is broken, and was left out: {self.broken[name]}"
        warn_user(message)

    def provided(self, hook: str, protocols: tuple[type, ...]) -> dict[str, Any]:
        """By name, all that the plugins return from `hook`. Each must satisfy one protocol."""
        if hook not in self._found:
            found: dict[str, Any] = {}
            # Each is called alone, so that one that fails cannot hide the others.
            for implementation in getattr(self.manager.hook, hook).get_hookimpls():
                try:
                    items = list(implementation.function())
                    for item in items:
                        if not isinstance(item, protocols):
                            raise TypeError(f"{item!r} is not a {protocols[0].__name__}")
                        if item.name in found:  # type: ignore[attr-defined]
                            raise ValueError(f"the name '{item.name}' is taken")  # type: ignore[attr-defined]
                    found.update((item.name, item) for item in items)
                except Exception as fault:
                    self.note_broken(implementation.plugin_name, fault)
            self._found[hook] = found
        return self._found[hook]


def subclass_of(*bases: type) -> type:
    """A type whose instances are the named, complete subclasses of these."""

    class Check(type):
        def __instancecheck__(cls, item: Any) -> bool:
            subclass = isinstance(item, type) and issubclass(item, bases)
            return subclass and not inspect.isabstract(item) and hasattr(item, "name")

    return Check(f"named, complete subclass of {' or '.join(b.__name__ for b in bases)}", (), {})


@functools.cache
def registry() -> Registry:
    manager = pluggy.PluginManager("motes")
    manager.add_hookspecs(_Hooks)
    plugins = Registry(manager)
    # Ours come first, so that a clash of names is laid at the newcomer's door.
    entries = metadata.entry_points(group="motes")
    for entry in sorted(entries, key=lambda e: (not e.dist or e.dist.name != "motes", e.name)):
        try:
            plugins.add(entry.load(), entry.name)
        except Exception as fault:
            plugins.note_broken(entry.name, fault)
    return plugins


def register(plugin: object, *, name: str | None = None) -> None:
    """Add a module or object that has `hookimpl` functions, without installing it.

    Args:
        plugin: It has any of `motes_backends`, `motes_filters` and `motes_methods`.
        name: What messages call it.

    Example:
        >>> import motes
        >>> class Empty:
        ...     @motes.hookimpl
        ...     def motes_filters(self):
        ...         return []
        >>> motes.register(Empty())
    """
    try:
        registry().add(plugin, name)
    except (pluggy.PluginValidationError, ValueError) as fault:
        raise BackendError(f"The plugin was refused: {fault}") from None


def backends() -> dict[str, Backend]:
    """List the backends that are installed, whether or not they work here.

    Returns:
        Each backend, by the name that `backend=` takes.

    Example:
        >>> import motes
        >>> print(motes.backends()["numpy"].why_unavailable())
        None
    """
    from motes.backend import Backend

    return dict(registry().provided("motes_backends", (Backend,)))


def why_unavailable(backend: Backend) -> str | None:
    try:
        return backend.why_unavailable()
    except Exception as fault:  # one plugin's fault must not hide the others
        return f"{type(fault).__name__}: {fault}"


@functools.cache
def _warn_once(message: str) -> None:
    warn_user(message)


def choose_backend(name: str) -> Backend:
    known = backends()
    if name == "auto":
        passed_over = ""
        for backend in sorted(known.values(), key=lambda b: -b.priority):
            if reason := why_unavailable(backend):
                passed_over += f"\n  {backend.name}: {reason}"
                continue
            if passed_over and backend.name == "numpy":
                _warn_once(f"Running on the slow NumPy backend, as no other works:{passed_over}")
            return backend
        raise BackendError(f"No backend works here:{passed_over}")
    if name not in known:
        if name in registry().broken:
            raise BackendError(f"The plugin '{name}' is broken: {registry().broken[name]}")
        listed = f"The backends are: auto, {', '.join(known)}."
        raise BackendError(f"There is no backend '{name}'.", hint=suggest(name, known, listed))
    if reason := why_unavailable(known[name]):
        raise BackendError(
            f"The backend '{name}' cannot run here: {reason}",
            hint='backend="auto" takes the fastest one that can.',
        )
    return known[name]
