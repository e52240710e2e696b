"""One name for each concept."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_no_class_name_is_defined_twice():
    sources = [path.read_text("utf-8") for part in ("core", "service") for path in (ROOT / part).rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert "Settings" in names
    assert [name for name, count in names.items() if count > 1] == []
