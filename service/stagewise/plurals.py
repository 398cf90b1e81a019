"""A count with its noun."""


def counted(count: float, one: str, many: str = "") -> str:
    """Such as "1 patient" and "2 patients". Give `many` where adding an s is wrong, as with a verb."""
    return f"{count:.12g} {one if count == 1 else many or one + 's'}"
