"""pydantic's complaints, put as what to write instead. No value is ever quoted: any might be a secret."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from syncd.config.file import Fault, Key
from syncd.config.models import Config, FolderConfig, PeerConfig
from syncd.text import show

_ENTRIES: dict[str | int, type[BaseModel]] = {"peers": PeerConfig, "folders": FolderConfig}
_FIXES = {
    "missing": "this key is required; add it",
    "string_type": 'write text in "quotes"',
    "tuple_type": 'write a list, such as ["one", "two"]',
    "bool_type": "write true or false",
    "bool_parsing": "write true or false",
    "float_type": "write a number",
    "float_parsing": "write a number, without a unit",
    "finite_number": "write a finite number",
    "int_type": "write a whole number",
    "int_parsing": "write a whole number, without a unit",
    "int_from_float": "write a whole number",
    "greater_than": "write a number above {gt:g}",
    "greater_than_equal": "write {ge:g} or more",
    "less_than_equal": "write {le:.15g} or less",
    "enum": "write {expected}",
    "literal_error": "write {expected}",
    "value_error": "{error}",
}


def explain(error: ValidationError, model: type[BaseModel], prefix: Key = ()) -> Iterator[Fault]:
    """The faults in the table at `prefix`, which `model` refused."""
    for details in error.errors(include_input=False, include_url=False):
        key = (*prefix, *details["loc"])
        if details["type"] == "extra_forbidden":
            yield Fault(key, _unknown_key(key, _ENTRIES.get(key[0], model)))
        elif key[0] in _ENTRIES and len(key) <= 2:
            yield Fault(key[:1], f"start each entry with a [[{key[0]}]] line, in double brackets")
        else:
            yield Fault(key, _fix(details))


def suggest(word: str, known: Iterable[str]) -> str:
    """A question offering the nearest of `known`, or nothing if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f'did you mean "{show(by_folded[nearest[0]])}"?' if nearest else ""


def _fix(details: ErrorDetails) -> str:
    template = _FIXES.get(details["type"])
    return template.format_map(details.get("ctx", {})) if template else details["msg"]


def _unknown_key(key: Key, model: type[BaseModel]) -> str:
    word = str(key[-1])
    known = [field.alias or name for name, field in model.model_fields.items()]
    if model is not Config and word in Config.model_fields:
        return "this key belongs at the top of the file; move it above the first [table]"
    for table, entry in _ENTRIES.items():
        if word in entry.model_fields:
            return f"this key belongs under [[{table}]]; move it there"
    others = f"the keys here are {', '.join(known)}" if known else "this table takes none"
    return f"unknown key; {suggest(word, known) or others}"
