"""What a config holds. Relative paths count from the directory given as the validation context."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
)

from syncd.config import values
from syncd.config.file import default_state_dir, local_path
from syncd.model.mode import Mode
from syncd.net.address import DEFAULT_PORT, Address
from syncd.net.identity import parse_id
from syncd.replica.ignore import check_pattern
from syncd.storage import Options

DASHBOARD_PORT = 7341


def _base(info: ValidationInfo) -> Path:
    return info.context if isinstance(info.context, Path) else Path()


def _dialable(value: object) -> Address | None:
    address = values.address(value, DEFAULT_PORT)
    if address and (address.port == 0 or address.host in ("0.0.0.0", "::")):
        raise ValueError(f"{address} can be listened on but not dialled; write that device's host and port")
    return address


_Name = Annotated[str, AfterValidator(values.name)]
_Directory = Annotated[Path, PlainValidator(lambda value, info: local_path(value, _base(info)))]
_Location = Annotated[str, AfterValidator(lambda text, info: values.location(text, _base(info)))]
_Command = Annotated[tuple[str, ...], BeforeValidator(lambda value, info: values.command(value, _base(info)))]
_Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(values.number)]
_Count = Annotated[int, BeforeValidator(values.number)]
_Listen = Annotated[Address | None, PlainValidator(lambda value: values.address(value, DEFAULT_PORT))]
_Dashboard = Annotated[Address | None, PlainValidator(lambda value: values.address(value, DASHBOARD_PORT))]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, defer_build=True)


class PeerConfig(_Table):
    name: _Name
    id: Annotated[str, AfterValidator(parse_id)]
    address: Annotated[Address | None, PlainValidator(_dialable)] = None


class FolderConfig(_Table):
    name: _Name
    path: _Location
    """An absolute path or a URL, as each mirror is."""
    mode: Mode = Mode.TWO_WAY
    peers: tuple[_Name, ...] = ()
    mirrors: tuple[_Location, ...] = ()
    ignore: tuple[Annotated[str, AfterValidator(check_pattern)], ...] = ()
    gitignore: bool = False
    history_days: _Number = Field(default=30, ge=0, le=1e6)
    history_max_size: Annotated[int, PlainValidator(values.size)] = 2 * 1024**3
    rescan_seconds: _Number = Field(default=3600, gt=0, le=1e9)
    delete_guard_files: _Count = Field(default=100, ge=0)
    delete_guard_fraction: _Number = Field(default=0.1, ge=0, le=1)
    delete_guard_minutes: _Number = Field(default=10, gt=0, le=1e6)
    on_change: _Command = ()
    """A program and its arguments; empty for none."""


class Config(_Table):
    name: _Name = Field(default_factory=values.host_name)
    listen: _Listen = None
    state_dir: _Directory = Field(default_factory=default_state_dir)
    dashboard: _Dashboard = None
    bandwidth_limit: Annotated[int | None, PlainValidator(values.rate)] = None
    """Bytes a second."""
    log_format: Literal["text", "json"] = "text"
    peers: tuple[PeerConfig, ...] = ()
    folders: tuple[FolderConfig, ...] = ()
    storage: dict[str, Options] = Field(default_factory=dict, repr=False)
    """By scheme. Once loaded, it has every scheme that a folder or a mirror uses."""
