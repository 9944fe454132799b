"""A function's code as its syntax tree, which unlike bytecode is the same on every Python."""

from __future__ import annotations
import __future__

import ast
import functools
import linecache
import tokenize
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def syntax_of(code: CodeType) -> str | None:
    node = definition_of(code)
    return _dump([node.args, node.body]) if node else None


def definition_of(code: CodeType) -> _Definition | None:
    """None unless source is at hand that compiles to this very code: files get edited."""
    module = _parsed(_source(code.co_filename))
    for statement in module.body if module else []:
        found: list[Any] = [node for node in ast.walk(statement) if _may_define(node, code)]
        # A notebook compiles each statement alone, which can give other bytecode.
        bodies = (module.body, [statement]) if module and found else ()
        if any(_compiles_to(tuple(body), code) for body in bodies):
            return min(found, key=lambda each: (each.end_lineno, each.end_col_offset))
    return None


def bytecode_of(code: CodeType) -> list[Any]:
    """Without file names and line numbers, which differ from one notebook kernel to the next."""
    names = code.co_names, code.co_varnames, code.co_freevars
    return [code.co_code, code.co_exceptiontable, code.co_consts, code.co_argcount, *names]


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _source(file: str) -> str:
    try:
        with tokenize.open(file) as stream:
            return stream.read()
    except (OSError, SyntaxError, ValueError):
        return "".join(linecache.getlines(file))  # where notebooks keep their cells


@functools.lru_cache(maxsize=16)
def _parsed(source: str) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError):
        return None


def _may_define(node: ast.AST, code: CodeType) -> bool:
    if not isinstance(node, _Definition):
        return False
    first = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
    if (getattr(node, "name", "<lambda>"), first) != (code.co_name, code.co_firstlineno):
        return False
    if not isinstance(node, ast.Lambda):
        return True
    # Several may share a line.
    body = node.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    places: list[Any] = [place for place in code.co_positions() if place[3]]
    return bool(places) and all(start <= (a, i) and (b, j) <= end for a, b, i, j in places)


def _compiles_to(body: tuple[ast.stmt, ...], code: CodeType) -> bool:
    compiled = _compiled(body, code.co_flags & __future__.annotations.compiler_flag)
    return any(each == code for each in compiled)


@functools.lru_cache(maxsize=16)
def _compiled(body: tuple[ast.stmt, ...], flags: int) -> list[CodeType]:
    try:
        with warnings.catch_warnings(action="ignore"):
            module = compile(ast.Module(list(body), []), "", "exec", flags, dont_inherit=True)
    except SyntaxError:
        return []
    return list(nested_code(module))


def _dump(node: Any) -> str:
    """As `ast.dump`, without the empty parts that newer Pythons add."""
    if isinstance(node, list):
        return f"[{','.join(map(_dump, node))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return "f" + _dump([each for each in node.values if getattr(each, "value", None) != ""])
    if isinstance(node, ast.AST):
        fields = [f"{k}={_dump(v)}" for k, v in ast.iter_fields(node) if v not in (None, [])]
        return f"{type(node).__name__}({','.join(fields)})"
    return ascii(node)
