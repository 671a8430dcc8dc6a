"""From a config's text to a `Config`: each key alone, then the storage plugins' view, then keys together."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from pydantic import ValidationError

from syncd.config.explain import explain, suggest
from syncd.config.file import ConfigError, Fault, Key, parse, spell
from syncd.config.models import Config
from syncd.config.overlap import overlaps
from syncd.errors import SyncdError
from syncd.storage import Options
from syncd.storage.registry import open_storage, plugin_for, scheme_of


def validate(path: Path, text: str) -> Config:
    """The config that `path` would hold if it read `text`. Raises `ConfigError`."""
    table = parse(path, text)
    tables = table.pop("storage", {})
    if not isinstance(tables, dict) or not all(isinstance(options, dict) for options in tables.values()):
        raise ConfigError(
            path, Fault(("storage",), "put a plugin's options under a line such as [storage.s3]")
        )
    try:
        config = Config.model_validate(table, context=path.parent)
    except ValidationError as error:
        raise ConfigError(path, *dict.fromkeys(explain(error, Config))) from None

    faults = list(_clashes(config))
    locations = dict(_locations(config))
    schemes: dict[str, Key] = {scheme_of(location): key for key, location in locations.items()}
    schemes |= {scheme: ("storage", scheme) for scheme in tables}
    storage = {}
    for scheme, key in schemes.items():
        try:
            model = plugin_for(scheme).options_model
            storage[scheme] = model.model_validate(tables.get(scheme, {}), context=path.parent)
        except ValidationError as error:
            faults += explain(error, model, ("storage", scheme))
        except SyncdError as error:
            faults.append(Fault(key, str(error)))

    roots: dict[Key, str] = {("state_dir",): str(config.state_dir)}
    for key, location in locations.items():
        if (options := storage.get(scheme_of(location))) is not None:
            try:
                roots[key] = _canonical(location, options, config.state_dir)
            except SyncdError as error:
                faults.append(Fault(key, str(error)))
    if faults := faults + overlaps(roots):
        raise ConfigError(path, *faults)
    return config.model_copy(update={"storage": storage})


def _locations(config: Config) -> Iterator[tuple[Key, str]]:
    for index, folder in enumerate(config.folders):
        yield ("folders", index, "path"), folder.path
        for number, mirror in enumerate(folder.mirrors):
            yield ("folders", index, "mirrors", number), mirror


def _canonical(location: str, options: Options, scratch: Path) -> str:
    """Lets the plugin check a URL and resolve its aliases. By contract, that touches nothing."""
    return location if location.startswith("/") else open_storage(location, options, scratch).location


def _clashes(config: Config) -> Iterator[Fault]:
    peers, folders = list(enumerate(config.peers)), list(enumerate(config.folders))
    # Case is folded because names become file names.
    yield from _repeats(((("peers", i, "name"), peer.name.casefold()) for i, peer in peers), "rename one")
    yield from _repeats(((("peers", i, "id"), peer.id) for i, peer in peers), "list each device once")
    yield from _repeats(((("folders", i, "name"), each.name.casefold()) for i, each in folders), "rename one")
    known = {peer.name for peer in config.peers}
    for index, folder in folders:
        shares: list[tuple[Key, str]] = [
            (("folders", index, "peers", i), name) for i, name in enumerate(folder.peers)
        ]
        yield from _repeats(shares, "list each peer once")
        for key, name in shares:
            if name not in known:
                fix = suggest(name, known) or "add it with `syncd peer add`"
                yield Fault(key, f'there is no peer named "{name}"; {fix}')
    if config.listen and config.listen.port and config.listen == config.dashboard:
        yield Fault(("dashboard",), "is the same as listen; give it another port")


def _repeats(values: Iterable[tuple[Key, str]], fix: str) -> Iterator[Fault]:
    first: dict[str, Key] = {}
    for key, value in values:
        if first.setdefault(value, key) != key:
            yield Fault(key, f"is the same as {spell(first[value])}; {fix}")
