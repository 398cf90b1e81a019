"""Swagger UI in a browser, behind a real nginx that ends TLS."""

import shutil
import socket
import subprocess

import pytest

from tests.reports.test_browser import try_it_out
from tests.support.process import wait_for
from tests.support.service import ADMIN_KEY

# nginx connects from 127.0.0.2, which the service has no reason to trust, and does not pass on the Host.
CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
  access_log off; proxy_buffering off; proxy_bind 127.0.0.2;
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
  server {{
    listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
    location {prefix}/ {{ {passing} }}
  }}
}}
"""
CERTIFICATE = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=127.0.0.1"


@pytest.fixture
def nginx(tmp_path):
    if not (program := shutil.which("nginx") or shutil.which("/usr/sbin/nginx")):
        pytest.skip("Install nginx.")
    subprocess.run(CERTIFICATE.split(), cwd=tmp_path, check=True, capture_output=True)
    started = []

    def listening(port):
        assert started[0].poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def proxy(prefix, passing):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        (tmp_path / "nginx.conf").write_text(CONFIG.format(port=port, prefix=prefix, passing=passing))
        started.append(subprocess.Popen([program, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]))
        wait_for(lambda: listening(port))
        return f"https://127.0.0.1:{port}{prefix}"

    yield proxy
    for process in started:
        process.terminate()
        process.wait()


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
