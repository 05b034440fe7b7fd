"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``, which needs no network."""

import warnings

import mbs_model

project = "mbs-model"
release = mbs_model.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax and its fonts into the site
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_paper", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # an override is documented once, in its base
# scikit-learn adds these methods, with links into its own manual.
autodoc_default_options = {
    "exclude-members": "set_fit_request, set_predict_request, set_score_request"
}
autodoc_typehints = "none"  # the docstrings give the types, in words
napoleon_use_ivar = True
napoleon_use_param = False  # or the word "shape" in a type links to Mesh.shape

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["style.css"]
html_show_copyright = False

# The build is also the examples' test: each runs every time, and an error or a fit that does not
# converge stops it.
warnings.filterwarnings("error", category=mbs_model.ConvergenceWarning)
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"(^|[/\\])(?!\d\d_)[^/\\]*$",  # all but the numbered scripts
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "run_stale_examples": True,
    "capture_repr": ("_repr_html_",),  # the slider
    "write_computation_times": False,
    "min_reported_time": 3600,
    "show_signature": False,
}
