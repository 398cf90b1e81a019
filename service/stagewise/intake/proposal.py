"""One refusal of a file that gives the whole way forward."""

from functools import reduce

from stagewise.errors import InvalidInput, mended
from stagewise.schemas.mapping import FileMapping


def with_proposal(error: InvalidInput, mapping: FileMapping) -> InvalidInput:
    """The mapping that was used, with what each fault says would mend it."""
    used = mapping.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    proposed = reduce(mended, (fault.mend for fault in error.faults if fault.mend), used)
    return InvalidInput(error.faults, None if proposed == used else proposed)
