"""Keep passwords, and the values of the model's environment, out of what is shown or stored."""

import re
from collections.abc import Mapping

HIDDEN = "(hidden)"
# A password may hold a raw @ or /, so it reaches to the last @ of the word.
_URL_PASSWORD = re.compile(r"""(://[^\s:/@"']*:)(?!\d{1,5}/)[^\s"]{1,2000}@""")
_URL_TOKEN = re.compile(
    r"""([?&;][\w-]{0,40}(?:token|key|secret|password|passwd|pwd|signature)=)[^\s&;"'\\]+""", re.I
)
# Shorter values, such as "1" or "fine", turn up in any log by chance.
_SHORTEST_DISTINCT = 6


def without_passwords(text: str) -> str:
    """With the password or token of any URL hidden."""
    if "://" not in text:
        return text
    return _URL_TOKEN.sub(rf"\1{HIDDEN}", _URL_PASSWORD.sub(rf"\1{HIDDEN}@", text))


class Secrets:
    """Values by the names of their variables. The `declared` ones are hidden however short."""

    def __init__(self, env: Mapping[str, object], declared: Mapping[str, str] = {}) -> None:
        self._stand_ins: dict[str, str] = {}
        for name, value in {**env, **declared}.items():
            # A log may show one line of a value, and a message may show it with escapes.
            for form in filter(None, [str(value), *str(value).splitlines(), repr(value)[1:-1]]):
                is_whole = form == str(value)
                if len(form) >= _SHORTEST_DISTINCT or (is_whole and name in declared):
                    self._stand_ins[form] = f"${name}"
                elif is_whole:
                    self._stand_ins[f"{name}={form}"] = f"{name}={HIDDEN}"
        forms = sorted(self._stand_ins, key=len, reverse=True)
        self._pattern = re.compile("|".join(map(re.escape, forms)) or "(?!)")

    def conceal(self, text: str) -> str:
        """With each value replaced by its variable's name."""
        text = self._pattern.sub(lambda found: self._stand_ins[found[0]], text)
        # The end of a log, or the start of a reply, may have been cut out through a value.
        for form, stand_in in self._stand_ins.items():
            for size in range(min(len(form) - 1, len(text)), 2, -1):
                text = text.replace(f"{form[:size]}...", f"{stand_in}...")
                if size >= _SHORTEST_DISTINCT:
                    text = f"\n{text}".replace(f"\n{form[-size:]}", f"\n{stand_in}")[1:]
        return without_passwords(text)
