"""YAML and JSON documents that remember their lines.

A first pass over the parser's events, which builds nothing, refuses what would crash or swamp a loader:
deep nesting, and aliases that multiply.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import yaml

from semiflex.cli.inputs.limits import MAX_YAML_ALIASED_VALUES, MAX_YAML_DEPTH
from semiflex.cli.inputs.source import InputError, Place, Source
from semiflex.cli.text import quoted

if TYPE_CHECKING or not yaml.__with_libyaml__:
    from yaml import SafeLoader
else:
    from yaml import CSafeLoader as SafeLoader

_TOO_DEEP = f"is nested deeper than the limit of {MAX_YAML_DEPTH} levels"


class _Loader(SafeLoader):
    """Reads as kubectl does: dates and clock times such as 22:00 stay text."""

    def plain_text(self, node: yaml.ScalarNode) -> object:
        return self.construct_yaml_str(node)

    def number_or_text(self, node: yaml.ScalarNode) -> object:
        if not isinstance(node.value, str) or ":" in node.value or len(node.value) > 100:
            return self.plain_text(node)
        try:
            return (
                self.construct_yaml_int(node) if node.tag.endswith("int") else self.construct_yaml_float(node)
            )
        except (ValueError, IndexError):
            return node.value


for _tag in ("int", "float"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.number_or_text)
for _tag in ("timestamp", "value"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.plain_text)


@dataclass(frozen=True)
class Document:
    file: str
    value: Any
    node: yaml.Node

    def at(self, *path: str | int) -> Place:
        """The line of a field or, where it is absent, of the nearest one around it."""
        return Place(self.file, self._follow(path)[1] + 1)

    def part(self, *path: str | int) -> "Document":
        value = self.value
        for step in path:
            value = value[step]
        return Document(self.file, value, self._follow(path)[0])

    def _follow(self, path: Sequence[str | int]) -> tuple[yaml.Node, int]:
        node, line = self.node, self.node.start_mark.line
        for step in path:
            if isinstance(node, yaml.SequenceNode) and isinstance(step, int) and step < len(node.value):
                key = node = node.value[step]
            elif isinstance(node, yaml.MappingNode) and (
                pairs := [pair for pair in node.value if pair[0].value == str(step)]
            ):
                key, node = pairs[-1]
            else:
                break
            line = key.start_mark.line
        return node, line


def read_documents(source: Source) -> Iterator[Document]:
    try:
        _check_structure(source)
        loader = _Loader(source.text)
        while loader.check_node():
            node = loader.get_node()
            if node is not None and (value := _construct(source, loader, node)) is not None:
                yield Document(source.name, value, node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        # libyaml looks ahead, so on a long run of brackets it meets its own limit before we meet ours.
        if "nesting depth" in str(error.problem):
            raise InputError(f"{source.at(line)}: {_TOO_DEEP}") from None
        start = f" from line {error.context_mark.line + 1}" if error.context_mark else ""
        context = f" ({error.context}{start})" if error.context else ""
        hint = _hint(source.text.split("\n"), line)
        raise InputError(f"{source.at(line)}: is not valid YAML: {error.problem}{context}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = source.text.partition(chr(max(error.character, 0)))[0].count("\n") + 1
        raise InputError(f"{source.at(line)}: is not valid YAML: {error.reason}") from None


def _hint(lines: list[str], line: int) -> str:
    """Names the causes that an editor does not show. The parser may notice one a line late."""
    for number, text in list(enumerate(lines[:line], 1))[-2:]:
        if text.lstrip(" ").startswith("\t"):
            return f"; line {number} is indented with a tab"
        if "\N{NO-BREAK SPACE}" in text:
            return f"; line {number} has a no-break space"
    return ""


def _construct(source: Source, loader: _Loader, node: yaml.Node) -> object:
    try:
        return loader.construct_document(node)
    except KeyError as error:
        raise InputError(f"{source.at(node.start_mark.line + 1)}: {error} does not fit its tag") from None


@dataclass
class _Extent:
    """What a value holds, with its aliases written out."""

    values: int = 1
    depth: int = 0


@dataclass
class _Open(_Extent):
    anchor: str | None = None
    is_mapping: bool = False
    children: int = 0
    keys: set[str] = field(default_factory=set)


_SCALAR = _Extent()


def _check_structure(source: Source) -> None:
    stack, anchors, aliased = [_Open()], dict[str, _Extent](), 0

    def refuse(problem: str) -> InputError:
        return InputError(
            f"{Place(source.name, event.start_mark.line + 1 if event.start_mark else None)}: {problem}"
        )

    for event in yaml.parse(source.text, _Loader):
        parent, anchor, extent = stack[-1], getattr(event, "anchor", None), _SCALAR
        if isinstance(event, yaml.ScalarEvent):
            if parent.is_mapping and parent.children % 2 == 0 and event.value != "<<":
                if event.value in parent.keys:
                    raise refuse(f"the key {quoted(event.value)} is repeated")
                parent.keys.add(event.value)
        elif isinstance(event, yaml.CollectionStartEvent):
            stack.append(_Open(depth=1, anchor=anchor, is_mapping=isinstance(event, yaml.MappingStartEvent)))
            anchors.pop(anchor or "", None)
            if len(stack) - 1 > MAX_YAML_DEPTH:
                raise refuse(_TOO_DEEP)
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            extent, anchor, parent = parent, stack.pop().anchor, stack[-1]
        elif isinstance(event, yaml.AliasEvent):
            if anchor not in anchors:
                raise refuse(f"the alias {quoted(f'*{anchor}')} has no finished anchor before it")
            extent = anchors[anchor]
            aliased += extent.values
            if aliased > MAX_YAML_ALIASED_VALUES or len(stack) - 1 + extent.depth > MAX_YAML_DEPTH:
                raise refuse(
                    f"aliases expand past the limits of {MAX_YAML_ALIASED_VALUES:,} values "
                    f"and {MAX_YAML_DEPTH} levels"
                )
        else:
            continue
        if anchor:
            anchors[anchor] = extent
        parent.children += 1
        parent.values += extent.values
        parent.depth = max(parent.depth, extent.depth + 1)
