"""Swagger UI, from the service's own files."""

from importlib import resources

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import RedirectResponse

from stagewise.api.prefix import public_path

router = APIRouter(include_in_schema=False)

_FILES = {
    "swagger-ui-bundle.js": "application/javascript",
    "swagger-ui.css": "text/css",
    "favicon-32x32.png": "image/png",
}
_OPTIONS = {"validatorUrl": None, "persistAuthorization": False, "defaultModelsExpandDepth": 0}


@router.get("/")
async def redirect_to_docs(request: Request) -> Response:
    return RedirectResponse(public_path(request, "/docs"))


@router.get("/docs")
async def swagger_ui(request: Request) -> Response:
    script, style, icon = (public_path(request, f"/swagger/{name}") for name in _FILES)
    return get_swagger_ui_html(
        openapi_url=public_path(request, "/openapi.json"),
        title="Stagewise",
        swagger_js_url=script,
        swagger_css_url=style,
        swagger_favicon_url=icon,
        swagger_ui_parameters=_OPTIONS,
    )


@router.get("/swagger/{name}")
def swagger_file(name: str) -> Response:
    if name not in _FILES:
        raise HTTPException(404)
    content = (resources.files("fastapi_swagger.resources") / name).read_bytes()
    return Response(content, media_type=_FILES[name])
