import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.support.service import Service

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def registry(sqlite_url):
    with Service(sqlite_url) as service:
        yield service


@pytest.fixture
def page():
    """A Chromium tab that reaches only loopback. The test fails on any other request, dialog or console error."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Install Chromium, as `chromium` on the PATH.")
    problems = []

    def gate(route):
        if route.request.url.startswith(("http://127.0.0.1:", "https://127.0.0.1:", "file:", "blob:")):
            route.continue_()
        else:
            problems.append(route.request.url)
            route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        page = browser.new_page(viewport={"width": 1000, "height": 900}, ignore_https_errors=True)
        page.route("**/*", gate)
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.message))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        yield page
        browser.close()
    assert not problems
