"""An executed notebook as one HTML page that needs no network and runs no script."""

import html
import re

from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from nbformat import NotebookNode
from pygments.formatters import HtmlFormatter

from akmlib.batch.formulas import stylesheet, to_mathml

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; font-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{style}</style>
</head>
<body>{body}</body>
</html>
"""

_STYLE = """
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; background: white;
       font: 1rem/1.55 system-ui, sans-serif; }
h1, h2, h3 { line-height: 1.25; margin-top: 1.8em; }
pre, code { font: 0.85rem/1.4 ui-monospace, Consolas, monospace; }
pre { margin: 0.6rem 0; padding: 0.6rem; white-space: pre-wrap; }
img { display: block; max-width: 100%; height: auto; margin: 1rem auto; }
table { margin: 1rem 0; border-collapse: collapse; border: solid #333; border-width: 2px 0;
        font-size: 0.875rem; font-variant-numeric: tabular-nums; }
caption { padding-bottom: 0.4rem; text-align: left; }
thead { border-bottom: 1px solid #333; }
th, td { padding: 0.2rem 0.6rem; border: 0; text-align: left; vertical-align: top; }
tbody + tbody { border-top: 1px solid #ccc; }
.output_subarea, .rendered_html { overflow-x: auto; }
.prompt { display: none; }
details { border-top: 1px solid #ccc; }
summary { padding: 0.4rem 0; font-weight: 600; cursor: pointer; }
details.code { border: 0; }
details.code summary { color: #595959; font-size: 0.875rem; font-weight: normal; }
@media print { ::details-content { content-visibility: visible; } }
"""

# nbconvert's plainest page, with the code of cells tagged "hide-input" folded.
_TEMPLATE = """{% extends 'classic/base.html.j2' %}
{% block input_group %}{% if 'hide-input' in cell.metadata.get('tags', []) %}
<details class="code"><summary>Code</summary>{{ super() }}</details>
{% else %}{{ super() }}{% endif %}{% endblock input_group %}
"""


class _Renderer(IPythonRenderer):
    def inline_math(self, body: str) -> str:
        return _mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return _mathml(body, "block")

    def latex_environment(self, name: str, body: str) -> str:
        return self.block_math(rf"\begin{{{name}}}{body}\end{{{name}}}")

    def link(self, text: str, url: str, title: str | None = None) -> str:
        return super().link(text, re.sub(r"^(\w+)\.ipynb", r"\1.html", url), title)


def _mathml(latex: str, display: str) -> str:
    try:
        return to_mathml(latex, display)
    except Exception:  # The converter's errors share no base, and a typo must not cost the run.
        return f"<code>{html.escape(latex)}</code>"


def to_html(notebook: NotebookNode, title: str) -> str:
    """The whole page, with its figures and formulas inside it."""
    markdown = MarkdownWithMath(renderer=_Renderer(escape=False, exclude_anchor_links=True))
    exporter = HTMLExporter(
        template_name="basic", raw_template=_TEMPLATE, filters={"markdown2html": markdown.render}
    )
    exporter.log.disabled = True  # It would warn of every figure without alternative text.
    body = exporter.from_notebook_node(notebook)[0]
    style = _STYLE + HtmlFormatter().get_style_defs(".highlight")
    if "<math" in body:
        style += stylesheet()
    return _PAGE.format(title=html.escape(title), style=style, body=body)
