"""Fixtures: Chromium, and an nginx that ends TLS."""

import shutil
import socket
import subprocess

import pytest
from playwright.sync_api import sync_playwright

from tests.support.process import wait_for

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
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

    def note(message):
        # A page that shows a refusal has the refusal's status, which Chromium logs.
        address = message.location["url"]
        is_refusal = "status of 4" in message.text and "/ui/" in address and "/static/" not in address
        if message.type == "error" and not is_refusal:
            problems.append(message.text)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        page = browser.new_page(viewport={"width": 1000, "height": 900}, ignore_https_errors=True)
        page.route("**/*", gate)
        page.on("console", note)
        page.on("pageerror", lambda error: problems.append(error.message))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        yield page
        browser.close()
    assert not problems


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
