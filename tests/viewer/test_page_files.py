import re
from graphlib import TopologicalSorter

import pytest

from sblmri_service.http.viewer.page import FRONTEND


def test_every_file_that_the_pages_name_is_served(http):
    named = {
        name for page in ("/", "/docs") for name in re.findall(r'(?:src|href)="(static/[^"]+)"', http.get(page).text)
    }
    assert {f"static/css/{path.name}" for path in (FRONTEND / "css").iterdir()} < named
    for name in named:
        http.get(name).raise_for_status()
    assert http.get("/static/js/main.js").headers["content-type"].startswith("text/javascript")


def test_the_page_may_run_only_its_own_files(http):
    policy = http.get("/").headers["content-security-policy"]
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(policy.split("; "))
    assert "unsafe" not in policy


def test_an_unchanged_file_is_not_sent_again(http):
    tag = http.get("/static/js/main.js").headers["etag"]
    assert http.get("/static/js/main.js", headers={"If-None-Match": tag}).status_code == 304


@pytest.mark.parametrize("name", ["__init__.py", "%2e%2e/%2e%2e/pyproject.toml", "/etc/passwd", "js", "%00"])
def test_nothing_else_is_served(http, name):
    assert http.get(f"/static/{name}").status_code == 404


def test_no_script_imports_itself_by_way_of_others():
    imports = {
        path: {
            (path.parent / name).resolve() for name in re.findall(r'^import .* from "(.+)";', path.read_text(), re.M)
        }
        for path in (FRONTEND / "js").resolve().rglob("*.js")
    }
    assert set(TopologicalSorter(imports).static_order()) == set(imports)
