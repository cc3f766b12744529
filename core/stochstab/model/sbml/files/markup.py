"""From bytes to XML that is safe to hand to libSBML: no DTD, bounded nesting, and only the model's core."""

import codecs
import re
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, quote
from stochstab.runtime import checkpoint

# libSBML reads by recursion and cannot be interrupted, so its depth and its work are bounded first.
_DEEPEST = 300
_MOST_ELEMENTS = 200_000
_MOST_IN_A_FORMULA = 5_000
_MOST_NAMESPACES = 200  # Each element copies those in scope.
_ELEMENTS_PER_CHECKPOINT = 1024  # A few milliseconds' work.
_PACKAGE = re.compile(r"https?://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_IRRELEVANT = frozenset({"notes", "annotation", "annotation-xml", "message", "listOfUnitDefinitions"})
_SIGNATURES = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}


def clean(document: bytes) -> tuple[str, list[str]]:
    """Return the document without notes, units and optional packages, line for line, and warnings."""
    text = _decode(document)
    copier = _Copier()
    try:
        copier.parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InvalidProblemError(
            f"This is not well-formed XML: {expat.ErrorString(error.code)} at line {error.lineno}, column "
            f"{error.offset + 1}. Send the SBML file itself as the body: `curl --data-binary @model.xml`."
        ) from None
    warnings: list[str] = [
        Notice(
            "sbml_part_ignored",
            f"The optional package {quote(name)} was not read; it does not change the equations.",
        )
        for name in sorted(copier.skipped - {"layout", "render"})
    ]
    return '<?xml version="1.0" encoding="UTF-8"?>' + "".join(copier.parts), warnings


def _decode(document: bytes) -> str:
    if document.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InvalidProblemError("This is a compressed archive. Unpack it and send the SBML file inside.")
    encoding = next((name for mark, name in _SIGNATURES.items() if document.startswith(mark)), "utf-8-sig")
    # Ids and numbers are ASCII, so a character of a legacy encoding can only spoil a name or a note.
    text = document.decode(encoding, errors="replace")
    return re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)


class _Copier:
    """Copies the elements that matter as expat reads them."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self.skipped: set[str] = set()
        self.parser = expat.ParserCreate()
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self._scopes: list[dict[str, str]] = [{}]
        self._required: set[str] = set()
        self._hidden = self._elements = self._in_formula = 0
        self._formula_depth: int | None = None
        self._line = 1

    def _doctype(self, *_: object) -> None:
        raise InvalidProblemError("SBML has no DOCTYPE, and DTDs and entities are never read. Remove it.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        prefix, _, name = tag.rpartition(":")
        if self._hidden or (name in _IRRELEVANT and len(self._scopes) > 1):
            self._hidden += 1
            return
        declared = {key[6:]: uri for key, uri in attributes.items() if key.split(":")[0] == "xmlns"}
        if len(declared) + len(self._scopes[-1]) > _MOST_NAMESPACES:
            raise LimitExceededError(
                f"The document declares more than {_MOST_NAMESPACES} namespaces. Remove the unused ones."
            )
        scope = self._scopes[-1] | declared
        if len(self._scopes) == 1:
            self._root(name, attributes, scope)
        if self._skips(scope.get(prefix, "")):
            self._hidden = 1
            return
        self._scopes.append(scope)
        self._count(name)
        kept = "".join(
            f" {key}={quoteattr(value)}"
            for key, value in attributes.items()
            if self._keeps(key, value, scope)
        )
        self.parts.append("\n" * (self.parser.CurrentLineNumber - self._line) + f"<{tag}{kept}>")
        self._line = self.parser.CurrentLineNumber

    def _end(self, tag: str) -> None:
        if self._hidden:
            self._hidden -= 1
            return
        if self._formula_depth == len(self._scopes):
            self._formula_depth = None
        self._scopes.pop()
        self.parts.append(f"</{tag}>")

    def _text(self, text: str) -> None:
        if not self._hidden:
            self.parts.append(escape(text).replace("\n", " "))

    def _root(self, name: str, attributes: dict[str, str], scope: dict[str, str]) -> None:
        if name != "sbml":
            raise InvalidProblemError(f"This is not SBML: its root element is {quote(name)}, and not 'sbml'.")
        if attributes.get("level", "").strip() not in ("2", "3"):
            raise InvalidProblemError("Only SBML levels 2 and 3 are read. Convert the file to one of them.")
        for key, value in attributes.items():
            if key.endswith(":required") and value.strip() not in ("false", "0"):
                self._required.add(scope.get(key.removesuffix(":required"), ""))

    def _skips(self, uri: str) -> bool:
        """Return whether a namespace is an optional package. The use of a required one is refused."""
        package = _PACKAGE.fullmatch(uri)
        name = package[1] if package else uri
        if uri and uri in self._required:
            mend = "Flatten the model first." if name == "comp" else "Only core SBML can be imported."
            raise InvalidProblemError(f"The model needs the SBML package {quote(name)}. {mend}")
        if package:
            self.skipped.add(name)
        return bool(package)

    def _keeps(self, key: str, value: str, scope: dict[str, str]) -> bool:
        prefix, _, name = key.rpartition(":")
        if prefix == "xmlns":
            return not _PACKAGE.fullmatch(value)
        if prefix:
            return name != "required" and not self._skips(scope.get(prefix, ""))
        return name not in ("metaid", "sboTerm", "name")

    def _count(self, name: str) -> None:
        depth, line = len(self._scopes), self.parser.CurrentLineNumber
        if name == "math" and self._formula_depth is None:
            self._formula_depth, self._in_formula = depth, 0
        self._elements += 1
        self._in_formula += self._formula_depth is not None
        if self._elements % _ELEMENTS_PER_CHECKPOINT == 0:
            checkpoint()
        if depth > _DEEPEST:
            raise LimitExceededError(f"Elements nest more than {_DEEPEST} deep at line {line}. Flatten them.")
        if self._in_formula > _MOST_IN_A_FORMULA:
            raise LimitExceededError(
                f"The formula at line {line} has over {_MOST_IN_A_FORMULA:,} elements. Split it into rules."
            )
        if self._elements > _MOST_ELEMENTS:
            raise LimitExceededError(f"The model has over {_MOST_ELEMENTS:,} elements. Reduce it.")
