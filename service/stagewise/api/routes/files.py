"""Files: converting one, and importing one into a trial."""

import json
from typing import Annotated, Any, TypeVar

from fastapi import Form, Query, UploadFile
from pydantic import BaseModel, BeforeValidator, Field
from starlette.datastructures import UploadFile as Upload

from stagewise.api.calls import Called
from stagewise.api.guard import ALL_BUT_FEED, WRITERS, guarded_router, operation
from stagewise.api.parameters import RunningTrialId
from stagewise.compute.design import to_design
from stagewise.compute.documents import parse, read_json
from stagewise.errors import within
from stagewise.intake.convert import convert
from stagewise.registry import demo
from stagewise.registry.imports import import_patients
from stagewise.schemas.common import Payload, Reason
from stagewise.schemas.design import Design
from stagewise.schemas.mapping import Conversion, FileMapping
from stagewise.schemas.trials import Imported

router = guarded_router("", "Files")

_Model = TypeVar("_Model", bound=BaseModel)


def _text(value: Any) -> Any:
    """`curl -F design=@design.json` sends a file where `-F design=<design.json` sends text."""
    return value.file.read().decode("utf-8-sig", "replace") if isinstance(value, Upload) else value


JsonText = Annotated[str, BeforeValidator(_text)]


class FileForm(Payload):
    file: UploadFile
    """CSV, TSV, xlsx, SAS XPT, sas7bdat, Dataset-JSON or Stagewise's JSON. Try `examples/adtte.csv`."""
    mapping: JsonText | None = Field(None, examples=['{"layout": "adtte"}'])
    """A `FileMapping` as JSON. An ADTTE needs none."""


class ConversionForm(FileForm):
    design: JsonText = Field(examples=[json.dumps(demo.DESIGN)])
    """A `Design` as JSON."""


class ImportForm(FileForm):
    dry_run: bool = False
    """Show what would change, and store nothing."""
    reason: Reason | None = Field(None, examples=["Weekly transfer"])


def _document(model: type[_Model], text: str, name: str) -> _Model:
    with within(f"/{name}"):
        return parse(model, read_json(text))


@router.post("/conversions", response_model_exclude_none=True, **operation(ALL_BUT_FEED, 400))
def convert_file(
    form: Annotated[ConversionForm, Form(media_type="multipart/form-data")], call: Called
) -> Conversion:
    """Turn a file into patients for `POST /v1/analyses`, with a report on how it was read. Stores nothing."""
    design = _document(Design, form.design, "design")
    mapping = _document(FileMapping, form.mapping, "mapping") if form.mapping else None
    return convert(
        form.file.file.read(), to_design(design, call.settings).test, design.time_unit, call.settings, mapping
    )


@router.post("/trials/{trial_id}/imports", **operation(WRITERS, 400, stores=True))
def import_file(
    trial_id: RunningTrialId,
    form: Annotated[ImportForm, Form(media_type="multipart/form-data")],
    call: Called,
    dry_run: Annotated[bool, Query(description="The same as the form's field.")] = False,
) -> Imported:
    """Add or replace the patients in a file: all of them or none.

    With no `mapping`, the trial's saved one is used, or the file is read as an ADTTE. The same file again changes
    nothing. Stored patients that the file lacks are listed and kept.
    """
    mapping = _document(FileMapping, form.mapping, "mapping") if form.mapping else None
    with call.read(trial_id) as trial:
        test, unit, saved = trial.design.test, trial.protocol.design.time_unit, trial.protocol.mapping
    # Outside the trial's lock, since it is the slow part; the patients are checked again inside.
    conversion = convert(form.file.file.read(), test, unit, call.settings, mapping, saved)
    options: dict[str, Any] = {"name": (form.file.filename or "")[:200], "mapping": mapping or saved}
    options |= {"reason": form.reason, "dry_run": dry_run or form.dry_run}
    return call.change(trial_id, lambda trial: import_patients(trial, conversion, **options))
