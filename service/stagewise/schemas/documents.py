"""JSON text to a document, without the guesses that the standard parser makes."""

import json
from typing import Any

from stagewise.errors import InvalidInput, invalid


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise invalid("", f"The field '{name[:200]}' is given twice in one object. Give it once.")
            seen.add(name)
    return fields


def read_json(content: bytes | str) -> Any:
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except InvalidInput:
        raise
    except json.JSONDecodeError as error:
        raise invalid(
            "", f"This is not JSON: {error.msg} at line {error.lineno}, column {error.colno}."
        ) from None
    except (ValueError, RecursionError):
        raise invalid("", "This is not JSON in UTF-8, or it is nested too deeply.") from None
