"""Sphinx settings. `make docs` builds the manual, runs the tutorials, and takes the API from the docstrings."""

import os
import re

from sphinx.util.logging import getLogger
from sphinx_gallery.sorting import ExplicitOrder

from pyro_ppadf import __version__

TUTORIALS = [  # from first steps to advanced; one that is not listed fails the build
    "real_recording.py",
    "first_decode.py",
    "inferring_dynamics.py",
    "compare_with_smc.py",
    "the_guide.py",
    "closed_loop.py",
    "latent_dynamics.py",
    "double_well.py",
    "replay_by_hand.py",
    "design_a_population.py",
]

project, release = "pyro_ppadf", __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
    "sphinxarg.ext",
]
exclude_patterns = ["tutorials/*.ipynb"]
nitpicky = True
smartquotes_action = "qe"  # leaves the dashes of --options alone

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["wide.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

autosummary_generate = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False

os.environ["TQDM_DISABLE"] = "1"  # progress bars would fill the tutorials' output
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(TUTORIALS),
    "abort_on_example_error": True,
    "capture_repr": (),
    "remove_config_comments": True,
    "write_computation_times": False,
    "show_signature": False,
}


def link_to_built_tutorials(app, name, source):
    """Pages link to a tutorial's script, as GitHub needs. In the manual, such a link leads to the tutorial's page."""
    source[0] = re.sub(r"\]\((?:\.\./)+tutorials/(\w+)\.py\)", r"](/tutorials/\1.rst)", source[0])
    source[0] = re.sub(r"\]\((?:\.\./)+tutorials/?\)", "](/tutorials/index.rst)", source[0])


def check_that_tutorials_drew(app, environment):
    for script in TUTORIALS:
        if not (app.srcdir / f"tutorials/images/sphx_glr_{script.removesuffix('.py')}_001.png").exists():
            getLogger(__name__).warning("the tutorial %s drew nothing", script)


def setup(app):
    app.connect("env-check-consistency", check_that_tutorials_drew)
    app.connect("source-read", link_to_built_tutorials)
