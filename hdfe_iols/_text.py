"""Text from the data, made safe to show."""

from __future__ import annotations

import re

# Line breaks would split a cell. A terminal obeys control characters and Word refuses them, with
# lone surrogates and the two non-characters. The marks of direction would reverse a row's numbers.
UNPRINTABLE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def one_line(text: str) -> str:
    r"""With each line break or control character spelled out, as \n or \x1b."""
    return UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)
