import re
from pathlib import Path


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[2] / "docs" / "dense-solver.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, {})
