"""Text as editors and shells save it."""

import json


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, for text that begins in ASCII."""
    return data.decode(json.detect_encoding(data))
