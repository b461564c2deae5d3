"""An MkDocs hook that turns each formula into MathML, so that the pages need no script and no download."""

import html
import re

from latex2mathml.converter import convert

# What the arithmatex extension leaves: \( \) in a line, and \[ \] for a formula on its own.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, page, **_):
    def mathml(match):
        formula = convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")
        if unknown := re.search(r"\\[a-zA-Z]+", formula):
            raise ValueError(f"{page.file.src_uri}: {unknown[0]} in {match[2]} has no MathML. Rewrite it.")
        return formula

    return _FORMULA.sub(mathml, content)
