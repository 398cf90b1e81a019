"""The record's hashes, written from docs/security.md alone, with no JSON library and none of the product."""

from hashlib import sha256

ENTRY = (
    "chain number recorded_at author_id author_name author_role action reason details rows_hash previous_hash"
)
ESCAPES = {'"': '\\"', "\\": "\\\\", "\b": "\\b", "\f": "\\f", "\n": "\\n", "\r": "\\r", "\t": "\\t"}


def character(c):
    if c in ESCAPES or " " <= c <= "~":
        return ESCAPES.get(c, c)
    return "".join(f"\\u{unit}" for unit in c.encode("utf-16-be").hex(" ", 2).split())


def written(x):
    if isinstance(x, dict):
        return "{" + ",".join(f"{written(key)}:{written(x[key])}" for key in sorted(x)) + "}"
    if isinstance(x, list):
        return "[" + ",".join(map(written, x)) + "]"
    if isinstance(x, str):
        return '"' + "".join(map(character, x)) + '"'
    return "null" if x is None else str(x)


def h(x):
    return sha256(written(x).encode("ascii")).hexdigest()


def rehashed(export):
    """The export with its whole chain computed anew."""
    tables, entries, head = export["tables"], [], "0" * 64
    rows = [[name, row] for name in tables if name != "audit_entries" for row in tables[name]]
    for old in tables["audit_entries"]:
        hashes = sorted(h(pair) for pair in rows if pair[1]["audit_number"] == old["number"])
        entry = old | {"rows_hash": h(hashes), "previous_hash": head}
        head = h({name: entry[name] for name in ENTRY.split()})
        entries.append(entry | {"hash": head})
    return export | {"head": head, "tables": tables | {"audit_entries": entries}}
