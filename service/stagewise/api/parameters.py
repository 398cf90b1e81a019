"""Parameters that several routes share. Their examples name what `serve --demo` creates."""

from typing import Annotated, Any

from fastapi import Body, Header, Path, Query

from stagewise.registry import demo
from stagewise.schemas.common import Name


def showing(value: Any) -> dict[str, Any]:
    return {"demo": {"value": value}}


def example(value: Any) -> Any:
    return Body(openapi_examples=showing(value))


TrialId = Annotated[Name, Path(openapi_examples=showing(demo.FINISHED))]
RunningTrialId = Annotated[Name, Path(openapi_examples=showing(demo.RUNNING))]
PatientId = Annotated[Name, Path(openapi_examples=showing("001"))]
StageNumber = Annotated[int, Path(ge=1, le=1000, openapi_examples=showing(1))]
Cursor = Annotated[str | None, Query(max_length=5000, description="`next` from the page before.")]
Limit = Annotated[int, Query(ge=1, le=10_000, description="The most items on a page.")]
IfMatch = Annotated[
    str | None,
    Header(description="An ETag from an earlier answer: write only if the patient is unchanged since."),
]
IfNoneMatch = Annotated[str | None, Header(description="`*`: write only if there is no such patient yet.")]
PAGE = 1000
