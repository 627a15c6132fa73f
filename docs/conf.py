import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "xrfactor"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme = "furo"
html_title = "xrfactor"
html_show_copyright = False
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
add_module_names = False
toc_object_entries = False
autodoc_typehints = "none"
numpydoc_show_class_members = False

nb_custom_formats = {".md": ["_notebooks.read", {}]}
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars; the tests fail on an example that warns
