"""The config file; docs/configuration.md is its reference.

Only `load` and the models import pydantic, so commands that just look for the daemon start quickly.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from syncd.config.file import ConfigError, default_path, read_text, state_dir_of

if TYPE_CHECKING:
    from syncd.config.models import Config, FolderConfig, PeerConfig

__all__ = ["Config", "ConfigError", "FolderConfig", "PeerConfig", "default_path", "load", "state_dir_of"]


def load(path: Path) -> "Config":
    """Read and check the config at `path`, writing nothing. Raises `ConfigError`."""
    from syncd.config.validate import validate

    return validate(path, read_text(path))


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from syncd.config import models

        return getattr(models, name)
