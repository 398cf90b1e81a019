"""Swagger UI in a browser, behind a real nginx that ends TLS."""

import pytest

from tests.reports.test_browser import try_it_out
from tests.support.service import ADMIN_KEY


@pytest.mark.parametrize(
    ("prefix", "passing", "root_path"),
    [
        ("", "proxy_pass URL;", None),
        ("/a/b", "proxy_pass URL/; proxy_set_header X-Forwarded-Prefix /a/b;", None),
        ("/trials", "proxy_pass URL;", "/trials"),
    ],
    ids=["no prefix", "stripped", "passed on"],
)
def test_swagger_ui_behind_a_proxy(start, nginx, page, prefix, passing, root_path):
    server = start(run_jobs=False, root_path=root_path)
    public = nginx(prefix, passing.replace("URL", server.url))
    page.goto(f"{public}/")
    assert page.url == f"{public}/docs"
    page.get_by_role("button", name="Authorize").first.click()
    page.locator(".auth-container input").fill(ADMIN_KEY)
    page.locator(".auth-container").get_by_role("button", name="Apply credentials").click()
    page.locator(".auth-container").get_by_role("button", name="Close").click()
    assert '"role": "admin"' in try_it_out(page, "list_keys").inner_text()
    assert page.locator(".request-url pre").inner_text().startswith(f"{public}/v1/keys")
