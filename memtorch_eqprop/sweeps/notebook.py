"""How the result of a search shows itself in a notebook."""

from collections.abc import Iterable, Mapping
from html import escape

from memtorch_eqprop._files import legible


def as_html(heading: str, rows: Mapping[str, object], paragraphs: Iterable[str]) -> str:
    """Returns a table of two columns with text under it. All of it is escaped."""
    cells = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in rows.items())
    text = "".join(f"<p>{escape(paragraph)}</p>" for paragraph in paragraphs if paragraph)
    return legible(f"<h4>{escape(heading)}</h4><table>{''.join(cells)}</table>{text}")
