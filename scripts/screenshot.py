"""Take the README's picture of the demo again: `python -m scripts.screenshot [PICTURE]`.

Needs chromium on the PATH, and a quiet machine, since the picture shows the demo's pace.
"""

import sys
import tempfile
from pathlib import Path

from tests.support.browser import chromium
from tests.support.server import Server

PICTURE = Path(__file__).parents[1] / "docs" / "viewer.png"
FRAMES = 200
PATIENCE_MS = 600_000
"""Enough for the solver to be compiled first."""

HAS_DRAWN = "frames => document.querySelector('.session')?.dataset.frame >= frames"


def main(picture: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server, chromium() as browser:
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(PATIENCE_MS)
        page.goto(server.url)
        page.get_by_role("button", name="Run the demo").click()
        page.mouse.move(0, 0)
        while not page.evaluate(HAS_DRAWN, FRAMES):
            page.locator(".job[data-state=running]").wait_for()
            page.wait_for_timeout(500)
        facts = page.locator("[data-part=facts]").inner_text()
        page.screenshot(path=picture)
    print(f"Wrote {picture}: {facts}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else PICTURE)
