"""How Sphinx builds the site. Nothing in it may need a network to be read."""

import inspect

from docutils import nodes
from latex2mathml.converter import convert

import stoclib

project = "stoclib"
author = "the stoclib authors"
copyright = author
release = stoclib.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints"]
default_role = "code"
smartquotes_action = "D"  # dashes only: quoted words are mostly arguments, to be copied
nitpicky = True  # a link that leads nowhere is a warning, and so an error
nitpick_ignore_regex = [("py:(class|exc)", ".*")]  # the types in docstrings are prose

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "cache"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars
nb_code_prompt_show = "Show a solution"
nb_code_prompt_hide = "Hide the solution"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch", "pyro", "jax", "numpyro"]
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = "stoclib"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_show_search_summary = False  # a page that is opened as a file may not fetch others
html_math_renderer = "mathml"
html_sidebars = {"index": []}
html_theme_options = {"navbar_align": "left", "footer_start": ["copyright"], "footer_end": []}


def inline_formula(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_formula(writer, node):
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def adapter_signature(app, what, name, thing, options, signature, returned):
    """The stand-in for a framework hides that of its subclass."""
    if name not in ("stoclib.torch.Stable", "stoclib.pyro.Stable", "stoclib.numpyro.Stable"):
        return None
    _, *parameters = inspect.signature(thing.__init__).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters])), None


def setup(app):
    app.connect("autodoc-process-signature", adapter_signature)
    # Browsers draw MathML themselves, where MathJax would come from the network.
    app.add_html_math_renderer("mathml", (inline_formula, None), (displayed_formula, None))
