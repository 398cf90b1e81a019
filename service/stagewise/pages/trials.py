"""The list of trials."""

from fastapi import Request, Response

from stagewise.api.calls import Called
from stagewise.api.guard import DESIGN_READERS, EVERYONE, operation
from stagewise.api.parameters import Cursor
from stagewise.pages.gate import page_router
from stagewise.pages.rendering import render
from stagewise.registry import trials

router = page_router()

_ON_A_PAGE = 100


@router.get("", **operation(EVERYONE))
def list_page(request: Request, call: Called, cursor: Cursor = None) -> Response:
    if call.caller.author.role not in DESIGN_READERS:
        return render(request, "no_trials.html")
    with call.database.reading() as session:
        page = trials.list_trials(session, call.settings, call.caller, cursor, _ON_A_PAGE)
    return render(request, "trials.html", page=page)
