"""The pages in Chromium, against a real server."""

import pytest
from playwright.sync_api import expect

from tests.pages.test_import import OTHER_NAMES
from tests.support.pages import key_of, page_of
from tests.support.patients import DESIGN, REVIEWED
from tests.support.service import ok

_FAULTS = """() => {
    const all = selector => [...document.querySelectorAll(selector)], ids = all("[id]").map(e => e.id);
    return [
        document.documentElement.scrollWidth > innerWidth && "scrolls sideways",
        all("h1").length != 1 && "has no single heading",
        new Set(ids).size != ids.length && "repeats an id",
        ...all("input:not([type=hidden]), textarea").filter(e => !e.labels.length).map(e => e.name + " has no label"),
        ...all("script, [style]").map(e => e.outerHTML),
        getComputedStyle(document.body).display != "flex" && "has no style sheet",
    ].filter(Boolean);
}"""


def check(page):
    page.wait_for_load_state()
    for width in (1200, 700, 320):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(_FAULTS) == [], (page.url, width)


def press(page, name, role="button", clicks=1):
    """Checks the page that it leaves."""
    check(page)
    with page.expect_navigation(timeout=120_000):
        page.get_by_role(role, name=name).first.click(click_count=clicks)


def sign_in(page, key):
    page.get_by_label("Your key").fill(key)
    press(page, "Sign in")


def test_a_committee_member_reads_the_demos_report_and_releases(start, page):
    server = start("--demo", run_jobs=False)
    page.goto(f"{server.url}/docs")
    assert page.get_by_role("link", name="the pages").evaluate("a => a.href") == f"{server.url}/ui"
    page.goto(server.printed(r"\n +(http\S+)\n +Demo committee key"))
    sign_in(page, server.printed(r"Demo committee key: (\S+)"))
    assert page.evaluate("document.cookie") == ""
    press(page, "Demo, at its interim look", "link")
    assert all(svg.bounding_box()["height"] > 150 for svg in page.locator("figure svg").all())
    press(page, "Closed report of stage 1", "link")
    expect(page.locator("h1")).to_contain_text("Demo, at its interim look")
    with page.expect_download(timeout=120_000) as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.suggested_filename.endswith("closed-report-stage-1.html")
    page.get_by_role("link", name="Back to the trial").click()

    press(page, "Release a recommendation", "link")
    page.get_by_label("Stop the trial").check()
    page.get_by_label("Message").fill("No concern.\nWe meet again in May.")
    press(page, "Preview")
    press(page, "Go back and edit")
    page.get_by_label("Continue the trial").check()
    press(page, "Preview")
    page.get_by_text("Accrual and events against this plan").click()
    press(page, "Release to the sponsor", clicks=2)
    expect(page.get_by_role("status")).to_contain_text("The recommendation is released")
    (released,) = server.status("/v1/trials/demo-interim")["recommendations"]
    assert (released["recommendation"], released["message"]) == (
        "continue",
        "No concern.\nWe meet again in May.",
    )

    press(page, "Sign out")
    page.go_back()
    expect(page.get_by_label("Your key")).to_be_visible()


def test_a_statistician_imports_and_records_and_names_stay_text(start, page):
    server, name = start(run_jobs=False), "</title><script>alert(1)</script>" + "W" * 160
    trial = server.trial(DESIGN | {"test": {"min_events": 50}}, name=name)
    page.goto(server.url + page_of(trial))
    sign_in(page, key_of(server.new_client("statistician", name="<i>" + "M" * 100)))
    assert page.locator("h1").inner_text() == name

    press(page, "Import a file", "link")
    file = {"name": "<b>" + "n" * 100 + ".csv", "mimeType": "text/csv", "buffer": OTHER_NAMES}
    page.get_by_label("File of patients").set_input_files(file)
    press(page, "Check the file")
    expect(page.get_by_role("alert")).to_contain_text(file["name"])
    press(page, "Check with this mapping")
    press(page, "Import this file")

    press(page, "Record a review", "link")
    page.get_by_label("Cut-off").fill("2023-06-01")
    page.get_by_label("Reason").fill("<s>Safety</s>")
    press(page, "Preview")
    press(page, "Record review 1")
    press(page, "Record stage 1", "link")
    page.get_by_label("Cut-off").fill("2023-11-01")
    press(page, "Preview")
    press(page, "Go back and edit")
    expect(page.get_by_label("Cut-off")).to_have_value("2023-11-01")
    page.get_by_label("Cut-off").fill("2023-12-01")
    press(page, "Preview")
    page.get_by_label("Why record it with so few events?").fill("As the protocol says")
    press(page, "Record stage 1")
    check(page)
    assert page.locator("b, i, s").count() == 0
    stage = ok(server.committee.get(f"{trial}/stages/1"))
    assert (stage["cutoff"], stage["accept_sparse"]) == ("2023-12-01", "As the protocol says")


@pytest.mark.parametrize(
    ("prefix", "passing", "root_path"),
    [
        ("/a/b", "proxy_pass URL/; proxy_set_header X-Forwarded-Prefix /a/b;", None),
        ("/trials", "proxy_pass URL;", "/trials"),
    ],
    ids=["stripped", "passed on"],
)
def test_behind_a_proxy_from_a_link_to_a_release(start, nginx, page, prefix, passing, root_path):
    server = start(run_jobs=False, root_path=root_path)
    trial = server.trial(DESIGN, REVIEWED)
    ok(server.stage(trial, 1, 10, accept_sparse="A small example"), 201)
    public = nginx(prefix, passing.replace("URL", server.url))
    page.goto(f"{public}{trial}/stages/1/report")
    sign_in(page, key_of(server.committee))
    assert page.url == f"{public}{page_of(trial)}/stages/1/report"
    (cookie,) = page.context.cookies()
    flags = [cookie[name] for name in ("path", "secure", "httpOnly", "sameSite")]
    assert flags == [f"{prefix}/ui", True, True, "Lax"]

    page.get_by_role("link", name="Back to the trial").click()
    press(page, "Release a recommendation", "link")
    page.get_by_label("Continue the trial").check()
    press(page, "Preview")
    press(page, "Release to the sponsor")
    assert page.url.startswith(f"{public}{page_of(trial)}?done=")
    press(page, "Sign out")
    assert all(each["value"] != cookie["value"] for each in page.context.cookies())
