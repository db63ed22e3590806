"""Writes docs/settings-reference.md from the classes that define the settings: `make docs`."""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect as types

from pipeline.settings import Settings
from pipeline.settings.filter import USER_SETTINGS, FilterSettings

PAGE = Path(__file__).parents[1] / "docs" / "settings-reference.md"

_HEAD = """# Reference of settings

This page lists every setting. `make docs` writes it from the code in `pipeline/settings/`, so
change it there. [Settings](settings.md) explains the file and the most useful settings.
"""

_ADVANCED = """## Advanced settings of the filter

These tune the filter's core, and seldom need a change. A number such as 4.11 is an equation of the
Olsen paper. "Paper" marks a default that the paper gives, and "fitted" one that was fitted on real
series. Days are days of business time.
"""


def reference() -> str:
    """The page's text."""
    lines = [_HEAD, "## The filter", ""]
    lines += ['These stand at the top of the file, or in a table `[instruments."GLOB"]`.', ""]
    lines += _table(FilterSettings, USER_SETTINGS)
    seen: dict[type, str] = {}
    notes = _notes(Settings)
    for field in types.type_info(Settings).fields:
        if field.name in ("defaults", "instruments"):
            continue
        is_named = isinstance(field.type, types.DictType)
        inner = field.type.value_type if is_named else field.type
        table = inner.cls if isinstance(inner, types.StructType) else None
        title = f"`[{field.name}.NAME]`" if is_named and table else f"`[{field.name}]`"
        lines += [f"## {title}", "", notes[field.name] or inspect.getdoc(table) or "", ""]
        if table in seen:
            lines += [f"Its settings are those of {seen[table]}.", ""]
        elif table:
            seen[table] = title
            lines += _table(table, table.__struct_fields__)
    advanced = [name for name in FilterSettings.__struct_fields__ if name not in USER_SETTINGS]
    lines += [_ADVANCED, *_table(FilterSettings, advanced)]
    return "\n".join(lines)


def _table(table: type, names: Any) -> Iterator[str]:
    notes = _notes(table)
    fields = {field.name: field for field in types.type_info(table).fields}
    yield "| Setting | Default | Values | Meaning |"
    yield "| --- | --- | --- | --- |"
    for field in map(fields.__getitem__, names):
        cells = f"`{field.name}`", _default(field), _values(field.type), notes[field.name]
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    yield ""


def _notes(table: type) -> dict[str, str]:
    """Each field's docstring, or else the comment at the end of its line."""
    source = textwrap.dedent(inspect.getsource(table))
    body, lines = ast.parse(source).body[0].body, source.splitlines()
    notes = {}
    for node, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.AnnAssign):
            comment = re.search(r"  # (?!noqa)(.*)", lines[node.end_lineno - 1])
            is_described = isinstance(following, ast.Expr)
            text = following.value.value if is_described else comment[1] if comment else ""
            notes[node.target.id] = " ".join(text.split())
    return notes


def _default(field: Any) -> str:
    if field.required:
        return "required"
    value = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    if value in (None, (), {}, []):
        return "not set"
    return f"`{value:.6g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _values(kind: Any) -> str:
    if isinstance(kind, types.UnionType):
        words = (_values(each) for each in kind.types if not isinstance(each, types.NoneType))
        return " or ".join(dict.fromkeys(words))
    if isinstance(kind, types.LiteralType):
        return ", ".join(f"`{json.dumps(value)}`" for value in kind.values)
    if isinstance(kind, types.IntType | types.FloatType):
        bounds = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
        shown = [
            f"{word} {at:,.9g}" for word, at in bounds.items() if at is not None and abs(at) < 1e9
        ]
        noun = "an integer" if isinstance(kind, types.IntType) else "a number"
        return ", ".join([noun, *shown]).replace("at least 1e-12", "above 0")
    if isinstance(kind, types.CollectionType):
        return "a list" + (f" of up to {kind.max_length}" if kind.max_length else "")
    return {types.BoolType: "true or false", types.DictType: "a table"}.get(type(kind), "text")


if __name__ == "__main__":
    PAGE.write_text(reference())
