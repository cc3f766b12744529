"""YAML read as the JSON that its author meant.

PyYAML's own types follow YAML 1.1, where `1e-5` is text, `on` and `no` are booleans, `010` is eight and a
repeated key wins silently. So it only parses here, and plain values are typed as JSON would type them.
"""

import re
from math import isfinite
from typing import NoReturn

import yaml

from stochstab.errors import quote
from stochstab_service.client.exits import bad_input

_MOST_VALUES = 1_000_000
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
# Text copied from a web page has these where YAML needs a space, and they change its structure.
_ODD_SPACE = re.compile(r"(^ *-?|:)[\xa0\u2000-\u200b\u202f\u3000]")
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def parse_yaml(text: str) -> object:
    """Return the one document in `text`."""
    for number, line in enumerate(text.split("\n"), 1):
        if _ODD_SPACE.search(line.partition("#")[0]):
            raise bad_input(f"Line {number}: There is a no-break or invisible space. Use plain spaces.")
    try:
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value != ""]
        if len(documents) > 1:
            _refuse(documents[1].start_mark, "A second document begins here. Keep one problem a file.")
        return _Reader().value(documents[0]) if documents else None
    except yaml.MarkedYAMLError as error:
        _refuse(error.problem_mark, _explain(error, text))
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise bad_input(f"Line {number}: Remove the control character {text[error.position]!a}.") from None
    except RecursionError:
        raise bad_input("The YAML is nested too deeply, or an alias refers to itself.") from None


class _Reader:
    def __init__(self) -> None:
        self._count = 0

    def value(self, node: yaml.Node) -> object:
        self._count += 1
        if self._count > _MOST_VALUES:
            _refuse(node.start_mark, f"The document expands to more than {_MOST_VALUES:,} values.")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node)
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item) for item in node.value]
        assert isinstance(node, yaml.ScalarNode)
        return node.value if node.style else _plain(node.value)

    def _mapping(self, node: yaml.MappingNode) -> dict[str, object]:
        merged: dict[str, object] = {}
        own: dict[str, object] = {}
        lines: dict[str, int] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                _refuse(key.start_mark, "A key must be a name.")
            if node.flow_style and item.value == "" and not getattr(item, "style", None):
                _refuse(
                    key.start_mark,
                    f"{quote(key.value)} has no value. Between braces a comma ends an entry and a colon "
                    "needs a space after it: write decimals with a point, and put expressions in quotes.",
                )
            if key.value in lines:
                _refuse(
                    key.start_mark,
                    f"The key {quote(key.value)} is already given on line {lines[key.value]}. Keep one.",
                )
            lines[key.value] = key.start_mark.line + 1
            value = self.value(item)
            if key.value != "<<" or key.style:
                own[key.value] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    _refuse(item.start_mark, "Only mappings can be merged with <<.")
                merged |= {name: entry for name, entry in source.items() if name not in merged}
        return merged | own


def _plain(text: str) -> object:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and isfinite(float(text)):
        return float(text)
    return text


def _explain(error: yaml.MarkedYAMLError, text: str) -> str:
    if error.problem_mark and text[error.problem_mark.index :].startswith("\t"):
        return "YAML does not allow a tab here. Use spaces."
    begun = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
    return f"Not valid YAML{begun}: {error.problem}."


def _refuse(mark: yaml.Mark | None, detail: str) -> NoReturn:
    raise bad_input(f"Line {mark.line + 1}, column {mark.column + 1}: {detail}" if mark else detail) from None
