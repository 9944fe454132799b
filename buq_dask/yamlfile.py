"""Read a YAML 1.2 file into a pydantic class, with errors that name the file, line and key."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from ruamel.yaml import YAML, YAMLError, events

from buq_dask.errors import BadInput, suggest
from buq_dask.textfile import OR_WINDOWS_1252, marked_encoding, warn_of_code_page

MAX_BYTES = 2_000_000
MAX_DEPTH = 32
MAX_VALUES = 500_000  # an alias counts as all that it stands for
MAX_FAULTS_SHOWN = 10

Keys = tuple[str, ...]

_INTEGER = re.compile(r"[-+]?[0-9]{1,100}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]{1,100}(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_CONSTANTS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NOT_FINITE = {".inf", "+.inf", "-.inf", ".nan"}


class Section(BaseModel):
    """A mapping in a user's file. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if given is None:  # a name with nothing after its colon
            return {}
        if isinstance(given, dict):
            fields = {field.alias or name: field for name, field in cls.model_fields.items()}
            for key, value in given.items():
                if key not in fields:
                    raise _FaultAtKey(key, _unknown_key(str(key), value, list(fields)))
                if isinstance(value, bool) and _is_number(fields[key].annotation):
                    raise _FaultAtKey(key, f"'{key}' must be a number, not {str(value).lower()}.")
        return given


class _FaultAtKey(ValueError):
    def __init__(self, key: object, message: str) -> None:
        super().__init__(message)
        self.key = str(key)


def _is_number(annotation: Any) -> bool:
    kinds = getattr(annotation, "__args__", (annotation,))
    return bool not in kinds and any(getattr(k, "__origin__", k) in (int, float) for k in kinds)


def _unknown_key(key: str, value: Any, known: list[str]) -> str:
    if value is None and key.isdigit():
        return f"unknown key '{key}'. Write numbers with a decimal point and no commas."
    if value is None and ":" in key:
        return f"unknown key '{key}'. Put a space after the colon."
    return f"unknown key '{key}'. {suggest(key, known)}"


class _Spelled:
    """A number such as 01 or 1.10, which is a name as written wherever text is wanted."""

    spelling: str

    def __str__(self) -> str:
        return self.spelling


class _SpelledInt(_Spelled, int):
    pass


class _SpelledFloat(_Spelled, float):
    pass


def _plain_scalar(text: str) -> Any:
    """YAML 1.2's core schema, in which NO, ON and dates are text."""
    number: _SpelledInt | _SpelledFloat
    if _INTEGER.fullmatch(text):
        number = _SpelledInt(text)
    elif _FLOAT.fullmatch(text):
        number = _SpelledFloat(text)
    elif text.lower() in _NOT_FINITE:
        return float(text.replace(".", ""))
    else:
        return _CONSTANTS.get(text.lower(), text)
    number.spelling = text
    return number.real if repr(number) == text else number


class Document(dict[str, Any]):
    """A file's top mapping, which remembers the line of every key below it."""

    lines: dict[Keys, int]
    blanks: list[Keys]  # the keys with nothing after their colon


class _Builder:
    """Values from the parser's events, so that a limit stops the parser as soon as it is passed."""

    def __init__(self, stream: Iterator[Any], path: Path) -> None:
        self.stream, self.path = stream, path
        self.lines: dict[Keys, int] = {}
        self.blanks: list[Keys] = []
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, depth
        self.size = 0
        self.deepest = 0

    def refuse(self, event: Any, message: str) -> BadInput:
        return BadInput(f"{self.path}, line {event.start_mark.line + 1}: {message}")

    def count(self, event: Any, size: int, depth: int) -> None:
        self.size += size
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self.refuse(
                event, f"nesting is over the limit of {MAX_DEPTH} levels. Flatten it."
            )
        if self.size > MAX_VALUES:
            raise self.refuse(
                event,
                f"with its aliases written out, the file is over the limit of {MAX_VALUES:,} "
                "values. Remove aliases that repeat other aliases.",
            )

    def value(self, event: Any, keys: Keys) -> Any:
        if isinstance(event, events.AliasEvent):
            return self.alias(event, keys)
        if event.tag not in (None, "!", "tag:yaml.org,2002:str"):
            raise self.refuse(event, f"the tag '{event.tag}' is not supported. Remove it.")
        size_before, deepest_before, self.deepest = self.size, self.deepest, 0
        self.count(event, 1, len(keys))
        value: Any
        if isinstance(event, events.MappingStartEvent):
            value = self.mapping(keys)
        elif isinstance(event, events.SequenceStartEvent):
            value = self.sequence(keys)
        else:
            value = event.value if event.style or event.tag else _plain_scalar(event.value)
        if isinstance(event, events.ScalarEvent) and keys and not event.value.strip():
            self.blanks.append(keys)
        if event.anchor:
            self.anchors[event.anchor] = value, self.size - size_before, self.deepest - len(keys)
        self.deepest = max(self.deepest, deepest_before)
        return value

    def alias(self, event: Any, keys: Keys) -> Any:
        if event.anchor not in self.anchors:
            raise self.refuse(
                event,
                f"the alias '*{event.anchor}' names no finished anchor above it. "
                "If it is text, such as a file pattern, put it in quotes.",
            )
        value, size, depth = self.anchors[event.anchor]
        self.count(event, size, len(keys) + depth)
        return value

    def sequence(self, keys: Keys) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.stream), events.SequenceEndEvent):
            place = (*keys, str(len(items)))
            self.lines[place] = event.start_mark.line + 1
            items.append(self.value(event, place))
        return items

    def mapping(self, keys: Keys) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self.stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self.refuse(event, "a key must be a plain name. Put it in quotes.")
            place = (*keys, event.value)
            if event.value in own:
                raise self.refuse(
                    event,
                    f"the key '{'.'.join(place)}' is repeated (first on line "
                    f"{self.lines[place]}). Remove or rename one.",
                )
            self.lines[place] = event.start_mark.line + 1
            own[event.value] = self.value(next(self.stream), place)
        merged = own.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self.refuse(event, "'<<' needs the alias of a mapping, as in <<: *name.")
            own |= {key: value for key, value in defaults.items() if key not in own}
        return own

    def document(self) -> Any:
        found = None
        for event in self.stream:
            if isinstance(event, events.NodeEvent):
                value = self.value(event, ())
                if found is not None and value is not None:
                    raise self.refuse(event, "a second document begins. Remove the '---' line.")
                found = value if found is None else found
        return found


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise BadInput(
            f"{path} is over the limit of {MAX_BYTES / 1e6:g} MB for a YAML file. "
            "Check the path, and keep series in files of their own."
        )
    if (encoding := marked_encoding(raw)) == "utf-8" and b"\0" not in raw:
        warn_of_code_page(raw, path, "Save it as UTF-8.")
    text = re.sub(r"\r\n?", "\n", raw.decode(encoding, OR_WINDOWS_1252))
    # Copying from a web page brings code fences and no-break spaces.
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text).replace("\xa0", " ")


def _without_tabs(text: str, path: Path) -> str:
    """YAML forbids indenting with tabs, but their meaning is plain unless spaces indent too."""
    tabbed = re.search(r"(?m)^ *\t[ \t]*[^\s#]", text)
    if tabbed and re.search(r"(?m)^ [ \t]*[^\s#]", text):
        line = text.count("\n", 0, tabbed.start()) + 1
        raise BadInput(f"{path}, line {line}: tabs and spaces both indent. Use only spaces.")
    return text.replace("\t", "    ")


def _syntax_fault(error: YAMLError, text: str, path: Path) -> BadInput:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return BadInput(f"{path} is not a text file. Check the path, or save it as UTF-8.")
    problem = str(getattr(error, "problem", ""))
    cure = "Check the indentation, brackets and quotes, and that a space follows each colon."
    if "escape" in problem:
        cure = "Write paths with / or in single quotes."
    begun = getattr(error, "context_mark", None)
    since = (
        f" (in what begins on line {begun.line + 1})" if begun and begun.line < mark.line else ""
    )
    shown = text.split("\n")[mark.line : mark.line + 1] or [""]
    return BadInput(
        f"{path}, line {mark.line + 1}: not valid YAML at {shown[0].strip()[:60]!r}: "
        f"{problem}{since}. {cure}"
    )


def read_yaml(path: Path) -> Document:
    """The mapping in a file. Keys are text as written."""
    text = _without_tabs(_read_text(path), path)
    builder = _Builder(YAML(typ="safe", pure=True).parse(text), path)
    try:
        found = builder.document()
    except YAMLError as error:
        raise _syntax_fault(error, text, path) from None
    if not isinstance(found, dict):
        state = "is empty" if found is None else "has no keys"
        raise BadInput(f"{path} {state}. It should have lines of the form 'key: value'.")
    document = Document(found)
    document.lines, document.blanks = builder.lines, builder.blanks
    return document


def _keys_in(given: Any, location: tuple[int | str, ...]) -> Keys:
    """The part of pydantic's location that the user wrote, without the names of union members."""
    keys = []
    for part in location:
        in_list = isinstance(given, list | tuple) and isinstance(part, int) and part < len(given)
        if in_list or (isinstance(given, Mapping) and part in given):
            keys.append(str(part))
            given = given[part]
    return tuple(keys)


def _complaint(fault: Mapping[str, Any]) -> str:
    kind, value = fault["type"], fault["input"]
    if kind == "missing":
        last = fault["loc"][-1]
        return (
            f"the key '{last}' is missing. Add it." if isinstance(last, str) else "too few items."
        )
    if kind in ("value_error", "assertion_error"):
        return str(fault["ctx"]["error"])
    rule = re.sub(r"^Input should", "should", fault["msg"]).split(", unable to")[0]
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        rule = "should be a mapping of 'key: value'"
    elif kind in ("tuple_type", "list_type"):
        rule = "should be a list, as in [a, b]"
    cure = ""
    if kind == "string_type" and isinstance(value, bool):
        cure = " Put it in quotes."
    elif kind in ("float_parsing", "int_parsing"):
        cure = " Write it with no unit or commas, as in 1000 or 0.5."
    elif kind == "literal_error":
        cure = " " + suggest(value, re.findall(r"'([^']*)'", fault["ctx"]["expected"]))
    shown = "nothing" if value is None else repr(value)
    rule = rule.replace("a valid integer", "an integer").replace("a valid ", "a ")
    return f"{rule}; got {shown[:60]}.{cure}"


S = TypeVar("S", bound=BaseModel)


def _is_bare_name(schema: type[BaseModel], keys: Keys) -> bool:
    """Whether a key is the name of something that needs no keys of its own, such as a bus."""
    field = schema.model_fields.get(keys[0])
    kind = (get_args(field.annotation) or (None,))[-1] if field else None
    return len(keys) == 2 and isinstance(kind, type) and issubclass(kind, Section)


def _refuse_blanks(schema: type[BaseModel], given: Document, origin: str) -> None:
    """A blank is a value that somebody forgot, so no default may stand in for it."""
    if blanks := [keys for keys in given.blanks if not _is_bare_name(schema, keys)]:
        raise BadInput(
            "\n".join(
                f"{origin}, line {given.lines[keys]}: {'.'.join(keys)} has no value. Give it one, "
                "or remove the key."
                for keys in blanks[:MAX_FAULTS_SHOWN]
            )
        )


def validate(schema: type[S], given: Any, origin: str) -> S:
    """`given` as a `schema`. `origin` names its file, or its argument, in messages."""
    try:
        found = schema.model_validate(given)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    else:
        if isinstance(given, Document):
            _refuse_blanks(schema, given, origin)
        return found
    lines = getattr(given, "lines", {})
    messages: dict[str, None] = {}
    for fault in faults:
        keys = _keys_in(given, fault["loc"])
        cause = fault.get("ctx", {}).get("error")
        line = lines.get((*keys, cause.key) if isinstance(cause, _FaultAtKey) else keys)
        place = [f"{origin}, line {line}" if line else origin, ".".join(keys)]
        messages[": ".join([*filter(None, place), _complaint(fault)])] = None
    shown = list(messages)[:MAX_FAULTS_SHOWN]
    if len(messages) > len(shown):
        shown.append(f"... and {len(messages) - len(shown)} more.")
    raise BadInput("\n".join(shown))


def load(schema: type[S], path: Path) -> S:
    return validate(schema, read_yaml(path), str(path))
