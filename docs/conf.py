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
# Wide enough for a summary's 78 columns, and for three panels side by side.
html_theme_options = {"page_width": "1120px", "body_max_width": "none"}
