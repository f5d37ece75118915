"""Sphinx's settings, for build.py."""

import os

import rpd_dask

project, author, copyright = "rpd-dask", "The rpd-dask developers", "The rpd-dask developers"
release = rpd_dask.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"rpd-dask {release}"
html_copy_source = False

autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_heading_anchors = 3

nb_execution_mode, nb_execution_timeout = "force", 900
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_show_tb = True
nb_execution_excludepatterns = os.environ.get("SKIP_NOTEBOOKS", "").split()


def _is_handed_down(app, what, name, member, skip, options):
    """What scikit-learn gives every estimator is in its own manual."""
    home = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return skip or name.endswith("_request") or not home.startswith("rpd_dask")


def setup(app):
    app.connect("autodoc-skip-member", _is_handed_down)
