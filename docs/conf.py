"""How Sphinx builds the manual. The pages are Markdown that also reads well in the repository."""

import re
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import hdfe_iols

DOCS = Path(__file__).parent
INVITATION = "**New here? The [tutorial](tutorial.md) goes from real data to a table and a plot.**"

project = "hdfe_iols"
release = hdfe_iols.__version__
copyright = "The hdfe_iols maintainers"

extensions = ["myst_parser", "sphinx.ext.autodoc"]
# The .myst pages hold only directives, which mean nothing outside the site.
source_suffix = {".md": "markdown", ".myst": "markdown"}
myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
smartquotes = False  # They would turn the -- of a flag into a dash.

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # Many annotations name private aliases; the docstrings say it in words.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hdfe_iols {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}


def fill_in_the_index(app, name, source):
    """Open with the README, and list any page that the contents do not name."""
    if name != "index":
        return
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    # The sidebar takes the place of the README's table of pages.
    readme = re.sub(r"^## Docs\n\n(\|.*\n)+", "", readme, flags=re.MULTILINE)
    title, summary, rest = readme.replace("](docs/", "](").split("\n\n", 2)
    opening = "\n\n".join([title, summary, INVITATION, rest])
    listed = set(source[0].splitlines())
    others = [page.stem for page in sorted(DOCS.glob("*.md")) if page.stem not in listed]
    source[0] = source[0].replace("README_TEXT", opening)
    source[0] = source[0].replace("OTHER_PAGES", "\n".join(others))


def as_markup(app, what, name, item, options, lines):
    """Docstrings are plain text, with `code` in backticks and underlined headings.

    They write E[y | x], |t| and a*b, which reStructuredText would take for markup.
    """
    text = re.sub(
        r"(`[^`]*`)|([|*\\])", lambda found: found[1] or "\\" + found[2], "\n".join(lines)
    )
    lines[:] = re.sub(r"^(.+)\n-{3,}$", r".. rubric:: \1\n", text, flags=re.MULTILINE).split("\n")


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), as_block=is_block))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", fill_in_the_index)
    app.connect("autodoc-process-docstring", as_markup)
