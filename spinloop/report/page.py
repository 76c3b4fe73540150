"""One HTML page with its figures inside it."""

import base64
import io
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from matplotlib.figure import Figure

from spinloop.formats.files import PathLike
from spinloop.formats.outputs import write_text

_SHORT = 24  # Characters.
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; color: #1c2430 }
h2 { margin-top: 1.6em; border-bottom: 1px solid #d5dae1 }
.verdict { font-size: 17px; background: #f1f6fb; border-left: 4px solid #1f77b4; padding: .1em 1em }
figure { margin: 1em 0 }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1em 0; display: block; overflow-x: auto }
th, td { padding: .25em 1.2em .25em 0; text-align: left; vertical-align: top; border-bottom: 1px solid #e8ebef }
.short { white-space: nowrap }
pre { background: #f4f6f8; padding: 1em; overflow: auto; columns: 3 20em }
footer { margin-top: 2em }
figcaption, footer { color: #5b6675 }
"""


def cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _data_cell(text: str) -> str:
    """A number is not broken over two lines."""
    opening = '<td class="short">' if len(text) <= _SHORT else "<td>"
    return f"{opening}{escape(text)}</td>"


class Page:
    """All text that is added is escaped, so names from users' files stay text."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), list[str]()

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def verdict(self, paragraphs: Iterable[str]) -> None:
        self._parts.append(f'<div class="verdict">{"".join(f"<p>{escape(text)}</p>" for text in paragraphs)}</div>')

    def link(self, text: str, target: str) -> None:
        self._parts.append(f'<p><a href="{escape(target)}">{escape(text)}</a></p>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, rows: Iterable[Iterable[object]], header: Sequence[str] = ()) -> None:
        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
        lines += ["".join(_data_cell(cell(value)) for value in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines if line) + "</table>")

    def figure(self, figure: Figure, description: str) -> None:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100, bbox_inches="tight", metadata={"Software": None})
        source = base64.b64encode(buffer.getvalue()).decode()
        caption = escape(description)
        image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        self._parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")

    def widget(self, name: str, data: object) -> None:
        """This package's NAME.html and NAME.js, which finds `data` in the element NAME-data."""
        markup, script = (files(__package__).joinpath(f"{name}.{end}").read_text("utf-8") for end in ("html", "js"))
        record = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
        self._parts.append(f'{markup}<script type="application/json" id="{name}-data">{record}</script>')
        self._parts.append(f'<script type="module">\n{script}</script>')

    def save(self, path: PathLike) -> None:
        write_text(
            path,
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{self._title}</title>'
            f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head>\n'
            f"<body><h1>{self._title}</h1>\n" + "\n".join(self._parts) + "\n<footer>Simulated by spinloop. "
            "Nothing here was measured on a scanner.</footer></body></html>\n",
        )
