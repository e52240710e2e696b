"""Take the README's picture of the demo again: `python -m scripts.screenshot`. Needs chromium on the PATH."""

import tempfile
from pathlib import Path

from tests.support.browser import chromium
from tests.support.server import Server, wait_until

PICTURE = Path(__file__).parents[1] / "docs" / "viewer.png"
FRAMES = 110


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server, chromium() as browser:
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(120_000)
        page.goto(server.url)
        page.get_by_role("button", name="Run the demo").click()
        wait_until(lambda: int(page.get_attribute(".session", "data-frame") or 0) >= FRAMES, 600)
        page.mouse.move(0, 0)
        page.screenshot(path=PICTURE)
    print(f"Wrote {PICTURE}")


if __name__ == "__main__":
    main()
