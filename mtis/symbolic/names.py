"""The many ways in which people type one name or sign."""

import re
import unicodedata
from collections.abc import Iterable

SIGNS = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}", "-") | dict.fromkeys("\N{MIDDLE DOT}×⋅", "*"))
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


def cleaned(text: str) -> str:
    """A formula with plain signs and with blanks for its comments. Every character keeps its place."""
    return re.sub(r"#[^\r\n]*", lambda comment: " " * len(comment[0]), text).translate(SIGNS)


def spelled(name: str) -> str:
    """A name as Python reads it in a keyword, with Greek letters written out."""

    def word(letter: re.Match[str]) -> str:
        description = unicodedata.name(letter[0], "").replace("LAMDA", "LAMBDA").split()
        return description[-1].capitalize() if "CAPITAL" in description else "".join(description[-1:]).lower()

    return re.sub(
        "[\N{GREEK CAPITAL LETTER ALPHA}-\N{GREEK SMALL LETTER OMEGA}]", word, unicodedata.normalize("NFKC", name)
    )


def matching(name: str, known: Iterable[str]) -> str:
    """The one known name that is another spelling of this one; else the name itself."""
    known = list(known)
    if name in known:
        return name
    alike = [other for other in known if spelled(other) == spelled(name)]
    return alike[0] if len(alike) == 1 else name
