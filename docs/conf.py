import nonparsel

project = "nonparsel"
version = release = nonparsel.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build"]
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_show_copyright = False
plot_include_source = True
plot_formats = [("png", 90)]
plot_html_show_source_link = plot_html_show_formats = False
