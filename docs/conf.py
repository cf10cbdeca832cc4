"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import alphapde_sklearn

project = "alphapde-sklearn"
release = alphapde_sklearn.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_show_copyright = False
rst_prolog = ".. currentmodule:: alphapde_sklearn\n"
html_theme_options = {"page_width": "1280px", "body_max_width": "none"}  # for 100 columns of code
smartquotes = False  # which would curl the quotes of values such as default="auto"
