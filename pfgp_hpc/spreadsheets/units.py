"""Units in titles, and whether two spellings mean the same one."""

import re
import unicodedata

from pfgp_hpc.text import fold, quote

# A title, and its unit in one of three ways.
_TITLED = re.compile(r"(.{1,200}?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)| / (.*))")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_BASE = r"(?:Pa|Hz|Wb|eV|Ohm|Ω|rad|bar|mol|[mgstLNJWVAFCKHST])(?:mm?|[sh])?"
_SYMBOL = re.compile(rf"[pnμumcdhkMGT]?{_BASE}")
_MILLI_OR_MEGA = re.compile(f"m{_BASE}", re.IGNORECASE)
# As people write mm and MPa where they have only one letter case.
_HABITS = {"MM", "mpa"}
_OTHER_UNITS = {"ksi", "psi", "ft", "in", "lb", "lbf", "kip", "sec", "min", "deg"}
_SYNONYMS = {"N/mm2": "MPa", "MN/m2": "MPa", "kN/mm2": "GPa", "kN/m2": "kPa", "N/m2": "Pa"}
_LETTERS = re.compile(r"[^\W\d_]+")


def title_and_unit(cell: str) -> tuple[str, str]:
    """The unit is empty if the cell gives none."""
    if match := _TITLED.fullmatch(cell.translate(_WIDE_BRACKETS)):
        return match[1], (match[2] or match[3] or match[4] or "").strip()
    return cell, ""


def is_unit(cell: str) -> bool:
    """For text that might as well be a remark: it is in brackets, or made of well-known symbols."""
    words = _words(cell)
    are_known = all(_SYMBOL.fullmatch(word) or word in _OTHER_UNITS for word in words)
    return cell.startswith(("[", "(")) or (bool(words) and are_known)


def is_same_unit(first: str, second: str) -> bool:
    """Letter case matters only where it makes another unit, as in mN and MN, or Nm and nm."""
    if len({_SYNONYMS.get(re.sub(r"²|\^2", "2", x), x) for x in (first, second)}) == 1:
        return True
    pairs = zip(_words(first), _words(second), strict=False)
    return fold(first) == fold(second) and not any(_are_two_units(*pair) for pair in pairs)


def wrong_unit(name: str, given: str, own: str) -> str | None:
    """The fault, if any, of a column in the unit `given`. Either unit may be unknown, or empty."""
    if not given or not own or is_same_unit(given, own):
        return None
    return (
        f"{quote(name)} is given in {quote(given)}, not in the job's unit, {quote(own)}. Units "
        "are not converted."
    )


def _words(unit: str) -> list[str]:
    return _LETTERS.findall(unicodedata.normalize("NFKC", unit))


def _are_two_units(first: str, second: str) -> bool:
    if first == second or len(first) == 1 or _HABITS & {first, second}:
        return False
    if first[0] != second[0] and _MILLI_OR_MEGA.fullmatch(first):
        return True
    return bool(_SYMBOL.fullmatch(first) and _SYMBOL.fullmatch(second))
