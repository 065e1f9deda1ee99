"""The page: one file with its style and its script, which may fetch nothing."""

import base64
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence

from dlr_hpc import __version__
from dlr_hpc.report.labels import escape

_STYLE = """
body { font: 15px/1.5 system-ui, "Helvetica Neue", Arial, sans-serif; color: #222;
  background: #fff; max-width: 1050px; margin: 0 auto; padding: 20px 20px 40px }
h1 { font-size: 26px; margin: 8px 0 4px; overflow-wrap: anywhere }
h2 { font-size: 20px; margin: 36px 0 10px; padding-bottom: 4px; border-bottom: 1px solid #ddd }
h3 { font-size: 16px; margin: 24px 0 6px; overflow-wrap: anywhere }
p { margin: 8px 0; overflow-wrap: anywhere }
nav a { margin-right: 16px; color: #0072b2; text-decoration: none; display: inline-block }
.quiet, figcaption, footer { color: #595959; font-size: 14px }
.warning, .failure { padding: 8px 12px; border-left: 4px solid #e69f00; background: #fff7e3;
  white-space: pre-wrap }
.failure { border-color: #d55e00; background: #fdeee4 }
.table { overflow-x: auto; margin: 12px 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 4px 14px; text-align: right; border-bottom: 1px solid #e6e6e6 }
thead th { border-bottom: 1.5px solid #222 }
tr > :first-child, .words td, .words th { text-align: left }
tbody th { font-weight: normal }
td { white-space: nowrap }
.words td { white-space: normal; overflow-wrap: anywhere; min-width: 4em }
figure { margin: 18px 0 26px; break-inside: avoid }
figure > svg { display: block; max-width: 100%; height: auto; margin: 0 auto }
figcaption { display: flex; gap: 20px; justify-content: space-between; align-items: baseline }
button { font: inherit; color: #0072b2; background: none; border: 1px solid #b9d5e6;
  border-radius: 4px; padding: 1px 10px; cursor: pointer; white-space: nowrap }
button:hover { background: #eaf4fa }
pre { background: #f6f6f6; padding: 10px 12px; overflow-x: auto; font-size: 13px }
summary { cursor: pointer; margin: 6px 0 }
footer { margin-top: 40px }
@media print { nav, button { display: none } }
"""

_SCRIPT = """
for (const button of document.querySelectorAll("button[data-file]")) {
  button.addEventListener("click", () => {
    const svg = new XMLSerializer().serializeToString(button.closest("figure").firstChild);
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([svg], {type: "image/svg+xml"}));
    link.download = button.dataset.file;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  });
}
"""


def slug(words: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", words.lower()).strip("-")[:60] or "figure"


def paragraph(words: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(words)}</p>' if style else f"<p>{escape(words)}</p>"


def subheading(words: str) -> str:
    return f"<h3>{escape(words)}</h3>"


def code(words: str) -> str:
    return f"<pre>{escape(words)}</pre>"


def folded(title: str, markup: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{markup}</details>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], words: bool = False) -> str:
    """Cells are set to the right, like numbers, unless they are `words`."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join(
        f"<tr><th>{escape(first)}</th>{''.join(f'<td>{escape(c)}</td>' for c in rest)}</tr>"
        for first, *rest in rows
    )
    return (
        f'<div class="table{" words" * words}"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def captioned(svg: str, name: str, caption: str) -> str:
    """A figure with a button that saves it under this name."""
    button = f'<button data-file="{slug(name)}.svg">Save SVG</button>'
    named = svg.replace("<svg ", f'<svg aria-label="{escape(name)}" ', 1)
    return (
        f"<figure>{named}<figcaption><span>{escape(caption)}</span>{button}</figcaption></figure>"
    )


def page(title: str, opening: str, sections: Mapping[str, Sequence[str]]) -> str:
    """`opening` and the sections' parts are markup from this module. Empty sections are dropped."""
    bodies = {name: body for name, parts in sections.items() if (body := "\n".join(parts).strip())}
    links = "".join(f'<a href="#{slug(name)}">{escape(name)}</a>' for name in bodies)
    main = "\n".join(f'<h2 id="{slug(n)}">{escape(n)}</h2>\n{body}' for n, body in bodies.items())
    digest = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{escape(title)}</h1>{opening}<nav>{links}</nav>
{main}
<footer>Made by dlr-hpc {__version__}.</footer><script>{_SCRIPT}</script></body></html>
"""
