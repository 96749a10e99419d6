"""What `nearfar import` prints."""

import json
from typing import Any

from nearfar_server.cli.output import counted, print_table, with_flags

_VALUES_SHOWN, _CHARACTERS_SHOWN = 6, 60


def print_result(name: str, label: str, result: dict[str, Any]) -> None:
    verb = "were added to" if result["read_as"].get("replace") is False else "replaced"
    replaced = f" {result['replaced']:,} {verb} items with the same id."
    note = (
        f"Read {counted(result['rows'], 'rows')} in {result['seconds']:.1f} s."
        f"{replaced * bool(result['replaced'])} {name} holds {counted(result['count'], 'items')}."
    )
    _print_reading(label, result["read_as"], note)


def print_preview(label: str, preview: dict[str, Any]) -> None:
    """Values are shown as JSON, so that the number 7 differs from the text "7"."""
    _print_reading(label, preview["read_as"])
    items = preview["items"]
    fields = list({key: None for item in items for key, value in item.items() if value != {}})
    rows = [[_abridged(item.get(key, {})) for key in fields] for item in items]
    print()
    print_table([key.title() for key in fields], rows)
    for suggestion in preview["suggestions"]:
        print_table((), (), f"{with_flags(suggestion)}.")
    print_table((), (), "These are the first items. Nothing was stored.")


def _print_reading(label: str, read_as: dict[str, Any], note: str = "") -> None:
    facts = [
        (key.replace("_", " "), ", ".join(value) if isinstance(value, list) else _spelled(value))
        for key, value in read_as.items()
        if value or key in ("header", "id_column")
    ]
    print_table((label, "Read as"), facts, note)


def _spelled(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return {None: "none: rows are numbered", " ": "space", "\t": "tab"}.get(value, value)


def _abridged(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_abridged(one)}" for key, one in value.items())
    if isinstance(value, list):
        more = [f"… {len(value):,} in all"] * (len(value) > _VALUES_SHOWN)
        return f"[{', '.join([*map(_abridged, value[:_VALUES_SHOWN]), *more])}]"
    if isinstance(value, str) and len(value) > _CHARACTERS_SHOWN:
        value = f"{value[:_CHARACTERS_SHOWN]}…"
    return json.dumps(value, ensure_ascii=False)
