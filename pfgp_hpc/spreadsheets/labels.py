"""The labels of rows that sum up the others."""

import re

TOTAL = re.compile(
    r"(?:average|avg|(?:sub|grand )?total|sum|summe|mittelwert|durchschnitt|moyenne|promedio)s?\b",
    re.IGNORECASE,
)
# These could also name a load case, so they count only at the foot of a table, or in a block.
_STATISTIC = re.compile(
    r"(?:sample |overall )?(?:mean|median?|min(?:imum)?|max(?:imum)?|count|range|var(?:iance)?|cov"
    r"|cv|sd|std|sem|skew(?:ness)?|kurt(?:osis)?"
    r"|st(?:d|andard)?[. ]*(?:dev|abw|err)[\w.]*)(?: values?)?\W*",
    re.IGNORECASE,
)
# These count only beside one of those above.
QUANTILE = re.compile(
    r"[\d.,]+ ?%|(?:\w+ )?(?:qu\.|quartile|quantile|percentile).*|q[13]|p\d\d|unique|top|freq|n",
    re.IGNORECASE,
)


def statistic_in(cells: list[str], others: list[int]) -> str:
    """The name of a statistic, if the row begins with one or has one in the `others` columns."""
    first = next(filter(None, cells), "")
    if TOTAL.match(first):
        return first
    for cell in (first, *(cells[k].lstrip("<-= ") for k in others if k < len(cells))):
        is_word = not cell[-1:].isdigit() or cell[0].isalpha()
        if is_word and any(kind.fullmatch(cell) for kind in (TOTAL, _STATISTIC, QUANTILE)):
            return cell
    return ""
