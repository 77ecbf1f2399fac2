"""Keep passwords, and the values of the model's environment, out of what is shown or stored."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

HIDDEN = "(hidden)"
# What a campaign file has in place of a secret.
DIGEST = re.compile(r"\(hidden:[0-9a-f]+\)")
# Gives what is to stand in place of a secret.
Hider = Callable[[str], str]

# Each pattern has what leads up to a secret, and then the secret.
# A password may hold a raw @ or /, so it reaches to the last @ of the word.
_URL_PASSWORD = re.compile(r"""(://[^\s:/@"']*:)(?!\d{1,5}/)([^\s"]{1,2000})(?=@)""")
_URL_TOKEN = re.compile(
    r"""([?&;][\w-]{0,40}(?:token|key|secret|password|passwd|pwd|signature)=)([^\s&;"'\\]+)""", re.I
)
# The short words must end a name, as engineers also have a pin_diameter and a key_width.
_NAME = (
    r"[\w-]{0,60}(?:(?:passw|passphrase|token|secret|credential|licen[cs]e|authorization)"
    r"[\w-]{0,60}|key|pass|pwd?|auth|(?<![a-z])pin)"
)
_SECRET_NAME = re.compile(_NAME, re.I)
# In a command, whose words are joined by NUL. A secret is taken to reach to the end of its word.
_IN_COMMAND = re.compile(
    rf"""((?<![\w-])(?:
        -{_NAME}[\0 ](?!-)
        | {_NAME}["']?(?:=|:[ ])
        | (?:-e|--env)[\0= ]\w+=
        | (?:-u|--user)[\0= ][\w.-]+:
        | (?-i:-p(?:[\0 ]|(?=[a-z_-]*[A-Z\d(])))(?![-{{]|[\d:.]+(?![^\0 ]))
    ))([^\0]+)""",
    re.I | re.X,
)
# Shorter values, such as "1" or "fine", turn up in any log by chance.
_SHORTEST_DISTINCT, _SHORTEST_SECRET = 6, 3
_LEAST_SECRET_NUMBER = 1000


def without_passwords(text: str, hide: Hider = lambda _: HIDDEN) -> str:
    """With the password or token of any URL hidden."""
    for pattern in (_URL_PASSWORD, _URL_TOKEN) if "://" in text else ():
        text = pattern.sub(lambda found: found[1] + hide(found[2]), text)
    return text


def without_addresses(text: str) -> str:
    return re.sub(r"https?://\S*[^\s.,:;)]", HIDDEN, text)


def redacted(model: Mapping[str, Any], hide: Hider) -> dict[str, Any]:
    """A [model] table without the values of `env`, or anything else that is marked as a secret."""
    table = dict(model)
    if table.get("env"):
        table["env"] = {name: hide(str(value)) for name, value in table["env"].items()}
    for key in ("command", "runtime_args"):
        if table.get(key):
            table[key] = _redacted_words(table[key], hide)
    if table.get("config"):
        table["config"] = _redacted_config("", table["config"], hide)
    if table.get("cheaper"):
        table["cheaper"] = [redacted(level, hide) for level in table["cheaper"]]
    return table


def is_secret_name(name: str) -> bool:
    return _SECRET_NAME.fullmatch(name) is not None


def _redacted_words(words: list[str], hide: Hider) -> list[str]:
    line = _IN_COMMAND.sub(lambda found: found[1] + hide(found[2]), "\0".join(words))
    return [without_passwords(word, hide) for word in line.split("\0")]


def _redacted_config(name: str, value: Any, hide: Hider) -> Any:
    if isinstance(value, dict):
        return {key: _redacted_config(key, item, hide) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted_config(name, item, hide) for item in value]
    if type(value) is int and value >= _LEAST_SECRET_NUMBER and is_secret_name(name):
        return value if (hidden := hide(str(value))) == str(value) else hidden
    if not isinstance(value, str):
        return value
    return hide(value) if is_secret_name(name) else "\0".join(_redacted_words([value], hide))


def private_values(model: Mapping[str, Any]) -> list[str]:
    """All that `redacted` takes out of a [model] table."""
    found: list[str] = []

    def note(value: str) -> str:
        found.append(value)
        return value

    redacted(model, note)
    return found


class Secrets:
    """Conceals the private values of a [model] table, and the `declared` ones, in any text."""

    def __init__(self, model: Mapping[str, Any], declared: Mapping[str, str] = {}) -> None:
        self._stand_ins: dict[str, str] = {}
        for value in private_values({**model, "env": {}}):
            # In a shell's command line, the secret is the first word of what was hidden.
            first = re.split(r"[\s;]", value.removeprefix("Bearer "))[0].strip("\"'")
            self._add([value, first], HIDDEN, _SHORTEST_SECRET)
        for name, value in model.get("env", {}).items():
            shortest = _SHORTEST_SECRET if is_secret_name(name) else _SHORTEST_DISTINCT
            self._add([str(value)], f"${name}", shortest)
            if 0 < len(str(value)) < shortest:
                self._stand_ins[f"{name}={value}"] = f"{name}={HIDDEN}"
        for name, value in declared.items():
            self._add([value], f"${name}", 1)
        forms = sorted(self._stand_ins, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(re.escape, forms)) or "(?!)")

    def _add(self, values: Iterable[str], stand_in: str, shortest: int) -> None:
        for value in values:
            # A log may show one line of a value, and a message may show it with escapes.
            forms = [*value.splitlines(), repr(value)[1:-1]]
            forms = [form for form in forms if len(form) >= _SHORTEST_DISTINCT]
            if len(value) >= shortest:
                forms.append(value)
            self._stand_ins |= dict.fromkeys(forms, stand_in)

    def conceal(self, text: str) -> str:
        """With each value hidden, or replaced by its variable's name."""
        text = self._pattern.sub(lambda found: self._stand_ins[found[0]], text)
        # The end of a log, or the start of a reply, may have been cut out through a value.
        for form, stand_in in self._stand_ins.items():
            for size in range(min(len(form) - 1, len(text)), 2, -1):
                text = text.replace(f"{form[:size]}...", f"{stand_in}...")
                if size >= _SHORTEST_DISTINCT:
                    text = f"\n{text}".replace(f"\n{form[-size:]}", f"\n{stand_in}")[1:]
        return without_passwords(text)
