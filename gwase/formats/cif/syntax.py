"""From the syntax of CIF 2.0 to that of CIF 1.1, which is all that gemmi and ASE parse.

CIF 2.0 adds lists in brackets, tables in braces, triple quotes, and Unicode in bare values. Each of
these becomes one quoted value, and every line keeps its number.
"""

import re

_COMMON = r"""(?P<kept>^;(?s:.*?)(?:\n;|\Z)|\#.*)|(?P<triple>'{3}(?s:.*?)'{3}|"{3}(?s:.*?)"{3})"""
# Outside a list a quote closes only before a space, and a bare value may hold brackets.
_OUTSIDE = re.compile(_COMMON + r"""|(['"]).*?(?:\3(?!\S)|$)|(?P<open>[\[{])|(?P<bare>\S+)""", re.M)
_INSIDE = re.compile(
    _COMMON + r"""|(['"]).*?(?:\3|$)|(?P<open>[\[{])|(?P<close>[\]}])|(?P<bare>[^\s\[\]{}]+)""",
    re.M,
)
_KEYWORD = re.compile(r"(?i)_|loop_$|data_|save_")
_REST_OF_WORD = re.compile(r"\S*")


def as_version_1(text: str) -> str:
    if text.isascii() and not re.search(r"""[\[{]|'''|\"\"\"""", text):
        return text
    parts = []
    done = position = 0
    while token := _OUTSIDE.search(text, position):
        start, position = token.span()
        if token["open"]:
            position, is_closed = _end_of_list(text, start)
            value = _quoted(text[start:position]) if is_closed else text[start:position]
        elif token["triple"]:
            value = _quoted(token[0][3:-3])
        elif token["bare"] and not token[0].isascii():
            is_name = _KEYWORD.match(token[0])
            value = token[0].encode("ascii", "replace").decode() if is_name else _quoted(token[0])
        else:
            continue
        parts += [text[done:start], value]
        done = position
    return "".join([*parts, text[done:]])


def _end_of_list(text: str, start: int) -> tuple[int, bool]:
    """Where it ends, and whether it is closed there. In CIF 1.1 a bracket may be mere text."""
    depth = 0
    for token in _INSIDE.finditer(text, start):
        depth += bool(token["open"]) - bool(token["close"])
        if token["bare"] and _KEYWORD.match(token[0]):
            return token.start(), False
        if not depth:
            rest = _REST_OF_WORD.match(text, token.end())  # as in [Cu(NH3)4]SO4
            return rest.end() if rest else token.end(), True
    return len(text), False


def _quoted(value: str) -> str:
    words = re.sub(r"(?<!\S)#.*", "", value).replace('"', "'").split()
    return f'"{" ".join(words)}"' + "\n" * value.count("\n")
