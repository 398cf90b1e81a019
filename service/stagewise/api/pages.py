"""A report as a response."""

from fastapi import Request
from fastapi.responses import HTMLResponse


def page_response(request: Request, html: str, name: str) -> HTMLResponse:
    from stagewise.reports.pages import POLICY

    # Swagger UI offers a file to open only for an attachment; a browser that came to see the page should show it.
    shown = "inline" if request.headers.get("sec-fetch-mode") == "navigate" else "attachment"
    headers = {"Content-Security-Policy": POLICY, "Content-Disposition": f'{shown}; filename="{name}.html"'}
    return HTMLResponse(html, headers=headers)
