"""Sphinx settings. `make docs` builds the manual, with the API taken from the docstrings."""

project = "pyro_ppadf"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.viewcode"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
myst_heading_anchors = 3
