"""An MkDocs hook that turns each formula into MathML, so that the pages need no script and no download."""

import html
import re

from latex2mathml.converter import convert

# What the arithmatex extension leaves: \( \) in a line, and \[ \] for a formula on its own.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter takes these for variables, which get no space around them.
_SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mi>&#x000B1;</mi>": "<mo>&#x000B1;</mo>",
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
}


def on_page_content(content, page, **_):
    def mathml(match):
        formula = convert(html.unescape(match[2]), display="inline" if match[1] == "span" else "block")
        if unknown := re.search(r"\\[a-zA-Z]+", formula):
            raise ValueError(f"{page.file.src_uri}: {unknown[0]} in {match[2]} has no MathML. Rewrite it.")
        for old, new in _SPACING.items():
            formula = formula.replace(old, new)
        return formula

    return _FORMULA.sub(mathml, content)
