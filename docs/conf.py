"""The site of `make docs`. Its source is the repository's root, so that the pages' links also work in a checkout."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.inspect import object_description

import saew_jax
from saew_jax import ball

project, release = "saew-jax", saew_jax.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, and the site shows their saved outputs

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_attr_annotations = True, False
toc_object_entries_show_parents = "hide"

# Browsers draw MathML themselves, so the site needs none of KaTeX's fonts, which would come over the network.
katex_options = 'output: "mathml",'
katex_css_path = "site.css"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_show_copyright = html_copy_source = False

_CONTENTS = {
    "In JAX": "docs/glm docs/jax docs/forecasting docs/paper",
    "Tables and files": "docs/guide docs/curves docs/command-line docs/dask docs/migrating",
    "Notebooks": "notebooks/tour notebooks/sampling_and_gradients notebooks/optax_head notebooks/forecasting "
    "notebooks/square_loss notebooks/quantile_loss notebooks/calibration",
    "Reference": "docs/installing docs/api/index docs/method docs/format",
    "Benchmarks": "docs/benchmarks docs/benchmarks/*",
    "Development": "docs/architecture CONTRIBUTING",
}
# Users never construct these, and most of their fields are private.
_RESULTS = "State", "Model", "Run", "Backtest", "Aggregation", "Calibrated"


def _add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Here, since the README must read well outside the site too."""
    for caption, pages in _CONTENTS.items() if page == root_doc else ():
        source[0] += "\n".join(
            ["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", "", *pages.split(), "```", ""]
        )


def _signature(
    app: Sphinx, kind: str, name: str, target: object, options: object, signature: str | None, returned: str | None
) -> tuple[str, str | None] | None:
    if not signature:
        return None
    if name.endswith(_RESULTS):
        return "", None
    defaults = {"ball.BOA": ball.BOA, "ball.FOCUSED": ball.FOCUSED, "losses.square": saew_jax.losses.square}
    for spelling, default in defaults.items():
        signature = signature.replace(object_description(default), spelling)
    return signature, returned


def _is_skipped(app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object) -> bool | None:
    """A named tuple's fields are described by its class, and scikit-learn's own methods by its manual."""
    is_field = (member.__doc__ or "").startswith("Alias for field")
    return True if is_field or str(getattr(member, "__module__", "")).startswith("sklearn") else None


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _is_skipped)
    app.connect("build-finished", _add_index)
