"""Users' text in files of XML, such as SBML and SVG."""

import re

# This matches control characters, and other code points that XML does not allow even when escaped.
_UNWRITABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def writable(text: str) -> str:
    r"""The text with each control character spelt out as Python does, such as `\x07`."""
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)
