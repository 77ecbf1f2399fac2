"""TOML as people type it, and changes to it from the command line."""

import re
import tomllib
from typing import Any

from pfgp_hpc.errors import InputError
from pfgp_hpc.job.validation import fold_key
from pfgp_hpc.text import parse_number, quote, suggest

# Each mended line costs another parse. This bounds the characters parsed in all.
_MENDING_BUDGET = 2_000_000
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000\f", " ")
    | dict.fromkeys("\u200b\u200e\u200f", "")
)
_STRING = r""""(?:\\.|[^"\\])*"|'[^']*'"""
_DOUBLE, _SINGLE = '"\u201c\u201d\u201e', "'\u2018\u2019"
# A string with typographic quotes ends at the first quote after which a value can end.
_END = r"(?=[\s\u200b-\u200f]*(?:[,\]}=#]|\.\S|$))"
_PIECE = re.compile(
    rf"(?P<kept>(?:{_STRING}){_END}|#.*)"
    rf"|[{_DOUBLE}](?P<double>[^\"]*?)[{_DOUBLE}]{_END}"
    rf"|[{_SINGLE}](?P<single>[^']*?)[{_SINGLE}]{_END}"
    rf"|(?P<open>[{_DOUBLE}{_SINGLE}].*)|."
)
# Up to the last triple quote, a line may be inside a string that began above it.
_LONG_STRING = re.compile(r".*(?:\"{3}|'{3})")
# A word before an equals sign is a key.
_WORD = r"""[^\s"'#=,\[\]{}]++"""
_TOKEN = re.compile(rf"""(?P<kept>{_STRING}|["'#].*|{_WORD}\s*=)|{_WORD}""")
_ENV = re.compile(r"\benv\b", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"([^=#]*=\s*[+-]?)(\d+),(\d+)((?:[eEdD][+-]?\d+)?\s*(?:#.*)?)")
# The parser's memory grows with the square of a dotted key's depth.
_ENDLESS_KEY = re.compile(
    r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]{0,99}+"|'[^'\n]{0,99}+')[ \t]*+){50}"""
)
# Setting one of these on the command line drops the others.
_ALTERNATIVES = (
    {"command", "url", "image"},
    {"above", "below", "outside"},
    {"pairs", "matrix"},
    {"target", "target_index"},
)


def parse_toml(text: str) -> dict[str, Any]:
    """Parse `text`, mending the lines that are not TOML but can mean only one thing."""
    lines = text.split("\n")
    budget = _MENDING_BUDGET
    if _ENDLESS_KEY.search(text):
        raise InputError("its keys are nested too deeply.")
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError("its brackets are nested too deeply.") from None
        except ValueError as error:
            cause, _, where = str(error).rpartition(" (at ")
            if not (match := re.match(r"line (\d+)", where)):
                cause = cause or "a number is too long"
                raise InputError(f"{cause}. Is a bracket or a quote left open?") from None
            number = int(match[1])
            line = lines[number - 1]
            # Only a string can hold an illegal character. A line end is one if it is left open.
            if not cause.startswith("Illegal character") or cause.endswith(repr("\n")):
                lines[number - 1] = _mend(line)
            budget -= len(text)
            if lines[number - 1] == line or budget < 0:
                shown = quote(_without_values(line) if _is_in_env(lines[:number]) else line.strip())
                raise InputError(f"line {number}, {shown}: {_diagnose(line, cause)}") from None


def _is_in_env(lines: list[str]) -> bool:
    """Whether the last line may be part of `model.env`, whose values no message shows."""
    for line in reversed(lines):
        if _ENV.search(line):
            return True
        if line.lstrip().startswith("[") and line is not lines[-1]:
            return False
    return False


def _without_values(line: str) -> str:
    key, equals, _ = line.partition("=")
    return f"{key.strip()} = ..." if equals else "..."


def _mend(line: str) -> str:
    """Only what stands outside strings and comments is touched."""
    if match := _LONG_STRING.match(line):
        return match[0] + _mend(line[match.end() :])
    line = _PIECE.sub(_mend_typography, line)
    if (match := _DECIMAL_COMMA.fullmatch(line)) and not _may_be_thousands(match):
        line = f"{match[1]}{match[2]}.{match[3]}{match[4]}"
    return _TOKEN.sub(lambda token: token["kept"] or _mend_word(token[0]), line)


def _mend_typography(piece: re.Match[str]) -> str:
    if piece["kept"] or piece["open"]:
        return piece[0]
    if (text := piece["double"]) is not None:
        return f'"{text}"'
    if (text := piece["single"]) is not None:
        return f"'{text}'"
    return piece[0].translate(_TYPOGRAPHY)


def _may_be_thousands(match: re.Match[str]) -> bool:
    return len(match[3]) == 3 and len(match[2]) <= 3 and not match[2].startswith("0")


def _mend_word(word: str) -> str:
    if word.lower() in ("true", "false"):
        return word.lower()
    try:
        # A leading zero stays an error: in [1,05] it is the sign of a decimal comma.
        return word if word.lstrip("+-").isdigit() else repr(parse_number(word))
    except ValueError:
        return word


def _diagnose(line: str, cause: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("="))
    if (match := _DECIMAL_COMMA.fullmatch(line)) and _may_be_thousands(match):
        whole, rest = match[2], match[3]
        return f"the comma is ambiguous. Write {whole}.{rest} or {whole}{rest}."
    if "\\" in value:
        return "a backslash in double quotes starts an escape. Use / in paths, or single quotes."
    if "overwrite" in cause or "twice" in cause:
        return "this is given twice. Each input needs its own [[inputs]] line, in double brackets."
    if not equals and key[:1].isalpha():
        return "expected key = value. Start a comment with #."
    if equals and not value.partition("#")[0]:
        return "the value is missing."
    if equals and value[0].isalpha() and '"' not in value:
        return "text must be in quotes."
    if equals and re.match(r"[+-]?\d", value):
        return "this is not a plain number. Leave out units, % and thousands separators."
    return f"this is not valid TOML ({cause})."


def apply_override(settings: dict[str, Any], override: str) -> None:
    """Change `settings` as `--set KEY=VALUE` asks. An empty value removes the key."""
    key, equals, text = override.partition("=")
    path = [part.strip() for part in re.sub(r"\[([^\[\]]*)\]", r".\1", key).split(".")]
    try:
        if not equals or not all(path):
            raise InputError("expected KEY=VALUE, such as stop.rel_tol=0.05.")
        _assign(settings, path, text.strip())
    except InputError as error:
        shown = _without_values(override) if _ENV.search(key) else override
        raise InputError(f"--set {quote(shown)}: {error}") from None


def _assign(node: Any, path: list[str], text: str) -> None:
    # The keys inside model.config and the like are the model's own, and are taken as typed.
    keys = [fold_key(part) for part in path]
    own_keys_from = (
        4 if keys[:2] == ["model", "cheaper"] else 2 if keys[0] == "model" else len(path)
    )
    for depth, part in enumerate(path):
        is_last, is_ours = depth == len(path) - 1, depth < own_keys_from
        key: str | int
        if isinstance(node, list):
            key = _position(node, part, path[depth - 1])
        elif isinstance(node, dict):
            same = (known for known in node if is_ours and fold_key(known) == fold_key(part))
            key = next(same, part)
            node.setdefault(key, {})
        else:
            raise InputError(f"{quote('.'.join(path[:depth]))} is a single value, not a table.")
        if not is_last:
            node = node[key]
        elif not text:
            del node[key]
        else:
            node[key] = _value(text)
            # Such as 2024.10, which as a number would lose its last digit.
            if _holds_text(path) and not isinstance(node[key], str | list | dict):
                node[key] = text
            if is_ours and isinstance(node, dict):
                _drop_alternatives(node, fold_key(part))


def _holds_text(path: list[str]) -> bool:
    keys = [fold_key(part) for part in path]
    if keys[0] == "model" and len(keys) > 2:
        return keys[1] in ("env", "command", "runtime_args")
    return keys[0] == "report" or keys[-1] in ("title", "name", "unit", "source")


def _drop_alternatives(table: dict[str, Any], key: str) -> None:
    for group in _ALTERNATIVES:
        for other in list(table):
            if key in group and fold_key(other) in group - {key}:
                del table[other]


def _position(items: list[Any], part: str, list_name: str) -> int:
    """Of the item that `part` names or numbers."""
    tables = (item if isinstance(item, dict) else {} for item in items)
    names = [str({fold_key(k): v for k, v in table.items()}.get("name", "")) for table in tables]
    if part in names:
        return names.index(part)
    if re.fullmatch(r"[0-9]{1,9}", part) and int(part) < len(items):
        return int(part)
    raise InputError(
        f"{list_name} has no entry {quote(part)}.{suggest(part, names)} "
        f"Give a name, or a number from 0 to {len(items) - 1}."
    )


def _value(text: str) -> Any:
    try:
        return parse_toml(f"value = {text}")["value"]
    except InputError:
        if text[0] in "[{":
            raise InputError(
                "this is not a valid TOML list or table. Put the whole argument in single quotes, "
                "so that the shell leaves the double quotes in it alone."
            ) from None
        return text
