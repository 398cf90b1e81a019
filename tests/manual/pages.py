"""Reads the manual as a Markdown renderer does."""

import re

from markdown_it import MarkdownIt

from tests.support.shared import ROOT


def tokens(path):
    return MarkdownIt("commonmark").enable("table").parse((ROOT / path).read_text())


def blocks(path):
    """The fenced blocks, each as its language and its text."""
    return [(token.info, token.content) for token in tokens(path) if token.type == "fence"]


def tables(path):
    """Each table as a list of rows, and each row as a dict by heading."""
    found, inside = [], False
    for token in tokens(path):
        if token.type in ("table_open", "table_close"):
            inside = token.type == "table_open"
            found += [[]] if inside else []
        elif token.type == "tr_open":
            found[-1].append([])
        elif token.type == "inline" and inside:
            found[-1][-1].append(token.content)
    return [[dict(zip(header, row, strict=True)) for row in rows] for header, *rows in found]


def prose(path):
    """All the text outside fenced blocks, without the addresses of links."""
    parts = (part for token in tokens(path) for part in token.children or [])
    return " ".join(part.content for part in parts)


def numbers(text):
    """As written, such as 20,000 or 2.5%. A date counts as one."""
    return re.findall(r"\d{4}-\d\d-\d\d|(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?%?", text)
