import pytest

from tests.support.pages import form_of, key_of, signed_in, text_of
from tests.support.service import Service


@pytest.mark.parametrize("action", ["/sign-in", "/sign-out"])
def test_a_form_is_taken_only_from_our_own_page(sqlite_url, action):
    with Service(sqlite_url) as service:
        browser, other = signed_in(service, service.sponsor), signed_in(service, service.sponsor)
        page = "/ui/sign-in" if action == "/sign-in" else "/ui"
        address, fields = form_of(browser.get(page), action)
        fields["key"] = key_of(service.committee)
        for token in ("", "é", form_of(other.get(page), action)[1]["token"]):
            assert browser.post(address, data=fields | {"token": token}).status_code == 403
        for headers in (
            {"Sec-Fetch-Site": "cross-site"},
            {"Sec-Fetch-Site": "same-site"},
            {"Origin": "http://other.example"},
            {"Origin": "null"},
        ):
            assert "from another site" in text_of(browser.post(address, data=fields, headers=headers))
        assert "Sponsor, blinded" in text_of(browser.get("/ui"))
        assert browser.post(address, data=fields, headers={"Origin": "http://testserver"}).status_code == 200
        assert "Sponsor, blinded" not in text_of(browser.get("/ui"))
