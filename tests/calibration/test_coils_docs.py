import re
from pathlib import Path

import pytest

pytest.importorskip("finufft")


def test_the_example_finds_the_point(capsys):
    page = (Path(__file__).parents[2] / "docs" / "coils.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out.strip() == example.rpartition("# ")[2].strip()
