"""Prints some fields of the JSON on standard input, with numbers rounded to four decimals.

python3 examples/show.py decision rejection_region.critical_p_value    # a dot reaches into an object
python3 examples/show.py endpoints:endpoint,rejected                   # a list, with a line for each item
python3 examples/show.py --raw plan                                    # one field exactly, to pass it on
"""

import json
import sys


def pick(value, path):
    if not path:
        return value
    if isinstance(value, list):
        return [pick(item, path) for item in value]
    name, _, rest = path.partition(".")
    return pick(value[name], rest)


def written(value):
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, dict):
        return f"({', '.join(f'{name} {written(item)}' for name, item in value.items())})"
    if isinstance(value, float):
        return f"{value:.4f}".rstrip("0").rstrip(".") if abs(value) >= 1e-4 else f"{value:.2g}"
    return value if isinstance(value, str) else json.dumps(value)


def lines(answer, fields):
    if fields[0] == "--raw":
        value = pick(answer, fields[1])
        yield value if isinstance(value, str) else json.dumps(value)
        return
    for field in fields:
        path, _, columns = field.partition(":")
        if not columns:
            yield f"{path}: {written(pick(answer, path))}"
            continue
        yield f"{path}:"
        for item in pick(answer, path):
            yield "  " + ", ".join(f"{name} {written(pick(item, name))}" for name in columns.split(","))


if __name__ == "__main__":
    if sys.argv[1:] in ([], ["--raw"]):
        sys.exit(__doc__)
    text = sys.stdin.read()
    try:
        print("\n".join(lines(json.loads(text), sys.argv[1:])))
    except (ValueError, KeyError, TypeError):
        sys.exit(f"The answer lacks a field of: {' '.join(sys.argv[1:])}\n{text}")
