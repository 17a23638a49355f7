"""Builds the manual as a site, with its reference from the docstrings: `make docs`."""

import epiframe as ef

project, version = "epiframe", ef.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["templates"]
templates_path = ["templates"]

html_theme, html_title = "furo", "epiframe"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
default_role = "code"

autodoc_typehints = "none"  # the docstrings give them in words
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_param = napoleon_use_keyword = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
add_module_names = False

RETURNED = {"Result", "Runs", "Decision", "Optimum", "StepSizeStudy", "Expression"}
RETURNED |= {"Fit", "Posterior", "ParticleFilter", "Forecast"}


def describe_built_in_model(app, what, name, value, options, lines):  # noqa: PLR0913
    """Add a textbook model's defaults and equations, as the model itself gives them."""
    if what == "class" and name.startswith("epiframe.models."):
        model = value()
        lines += ["", ".. rubric:: Equations", "", ".. code-block:: text", ""]
        lines += [f"   {line}" for line in str(model.equations()).splitlines()]
        lines += ["", ".. rubric:: Parts", ""]
        for key, part in model.compartments.items():
            lines += [f"* ``{key} = {part.initial:g}`` {part.label or ''}"]
        for key, part in model.parameters.items():
            value = f"{part.value:.4g}" if isinstance(part.value, float) else part.value
            lines += [f"* ``{key} = {value}`` {part.doc or ''}"]
        lines += [f"* Flows: {', '.join(f'``{key}``' for key in model.flows)}", ""]


def hide_private_constructor(app, what, name, *others):
    """Show no arguments for a class that users are given, and never make."""
    return ("", None) if what == "class" and name.removeprefix("epiframe.") in RETURNED else None


def setup(app):
    """Take part in the build."""
    app.connect("autodoc-process-docstring", describe_built_in_model)
    app.connect("autodoc-process-signature", hide_private_constructor)
