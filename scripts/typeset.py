"""A hook for MkDocs that turns TeX into MathML, so that the built manual fetches nothing.

The pages write formulas as git hosts do: ``$x$`` in a line, and a ``math`` fence for a display.
"""

import html
import re

from latex2mathml.converter import convert

_FORMULAS = {
    "inline": re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL),
    "block": re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.DOTALL),
}


def on_page_content(page_html: str, **_: object) -> str:
    for display, pattern in _FORMULAS.items():
        page_html = pattern.sub(
            lambda found, how=display: convert(html.unescape(found[1]), display=how), page_html
        )
    return page_html
