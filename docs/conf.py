"""Sphinx configuration. The build runs every example of the gallery."""

import tensorly_pbtd

project = "tensorly-pbtd"
author = "The tensorly-pbtd developers"
copyright = f"2026, {author}"
release = tensorly_pbtd.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "tables"]
html_theme = "furo"
myst_enable_extensions = ["deflist", "dollarmath"]
smartquotes_action = "qe"  # leaves the dashes of a flag alone
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
# A record's field, such as elbo, is taken for a link to each result that has one of that name.
suppress_warnings = ["ref.python"]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"quickstart\.py",
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
}
