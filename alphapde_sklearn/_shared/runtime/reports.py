"""Show one description of a result as text, or in a notebook as tables."""

from collections.abc import Iterator
from html import escape

Table = list[list[str]]  # its first row is the head
Block = str | dict[str, str] | Table  # a line, some named values, or a table


class Report:
    """A result that shows its `_blocks`, of which the first is a title."""

    def _blocks(self) -> Iterator[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n  ".join(line for block in self._blocks() for line in _lines(block))

    def _repr_html_(self) -> str:
        # The class keeps MathJax from reading the dollar signs in a name.
        body = "".join(map(_html, self._blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _lines(block: Block) -> list[str]:
    if isinstance(block, str):
        return [block]
    if isinstance(block, dict):
        return [f"{name} = {value}" for name, value in block.items()]
    first, *widths = (max(map(len, column)) for column in zip(*block, strict=True))
    cells = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in block)
    return ["  ".join(row).rstrip() for row in cells]


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, dict):  # named values are a table with an empty head
        block = [[], *map(list, block.items())]
    head, *rows = block
    body = "".join(f"<tr>{_cells('th', row[:1])}{_cells('td', row[1:])}</tr>" for row in rows)
    return f"<table><thead><tr>{_cells('th', head)}</tr></thead><tbody>{body}</tbody></table>"


def _cells(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
