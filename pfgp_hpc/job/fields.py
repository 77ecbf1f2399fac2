"""The kinds of value that the job file's keys have."""

import re
import unicodedata
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


def one_line(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    if not re.sub("[\u200c\u200d]", "", text).isprintable():  # some scripts need these joiners
        raise ValueError("must not hold control characters")
    return text


def ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"{ends[0]:g} is not below {ends[1]:g}. Are they swapped?")
    return ends


def _probability(value: float) -> float:
    if not 1e-15 <= value < 1:
        hint = f"; write {value:g}% as {value / 100:g}" if 1 <= value < 100 else ""
        raise ValueError(f"must be a probability, from 1e-15 to below 1, not {value:g}{hint}")
    return value


Label = Annotated[str, Field(max_length=200), AfterValidator(one_line)]
Text = Annotated[str, Field(max_length=2000), AfterValidator(one_line)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Probability = Annotated[Number, AfterValidator(_probability)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)
