"""Finding the plugin for a location, through the `syncd.storage` entry points."""

import re
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from syncd.errors import UsageError
from syncd.storage.contract import Options, Storage
from syncd.storage.retry import Retrying

_GROUP = "syncd.storage"
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")


def scheme_of(location: str) -> str:
    """The URL's scheme in lower case, or `file` for a plain path."""
    match = _SCHEME.match(location)
    return match[1].lower() if match else "file"


@cache
def plugin_for(scheme: str) -> type[Storage]:
    plugins = entry_points(group=_GROUP)
    if scheme not in plugins.names:
        known = ", ".join(sorted(plugins.names)) or "none"
        raise UsageError(f"no storage plugin handles {scheme}:// (installed: {known})")
    entry = plugins[scheme]
    try:
        plugin = entry.load()
    except (ImportError, AttributeError) as error:
        raise UsageError(_cannot_load(entry, error)) from error
    if not (isinstance(plugin, type) and issubclass(plugin, Storage)):
        raise UsageError(f"the plugin for {scheme}:// is not a Storage: {entry.value}")
    return plugin


def open_storage(location: str, options: Options | None, scratch: Path) -> Storage:
    """The storage at `location`, not yet connected. Without `options`, the plugin's defaults apply."""
    scheme = scheme_of(location)
    plugin = plugin_for(scheme)
    try:
        storage = plugin(location, _default_options(plugin) if options is None else options, scratch)
    except ValueError as error:
        raise UsageError(str(error)) from error
    except ImportError as error:
        raise UsageError(_cannot_load(entry_points(group=_GROUP)[scheme], error)) from error
    return Retrying(storage) if storage.capabilities.concurrency > 1 else storage


def _default_options(plugin: type[Storage]) -> Options:
    model = plugin.options_model
    # Validating builds the model's schema, which a plugin without options need not pay for.
    return model() if model.model_fields else model.model_construct()


def _cannot_load(entry: EntryPoint, error: Exception) -> str:
    """By convention, a plugin's optional dependencies are the extra that is named like its scheme."""
    package = entry.dist
    extras = package.metadata.get_all("Provides-Extra", []) if package else []
    if package and entry.name in extras and isinstance(error, ModuleNotFoundError):
        command = f"pip install '.[{entry.name}]'"
        return f"{entry.name}:// needs {error.name}: in the source of {package.name}, run {command}"
    return f"the plugin for {entry.name}:// ({entry.value}) cannot be loaded: {error}"
