"""The modules that old pickles name, for a model, an estimator or a result's class.

A result pickles through ``savable.restore``, and so names none of these.
"""

import sys
from importlib import import_module

# Each module's path in a release, and its path now.
MODULES = {
    "_base.bootstrap": "_base.results.bootstrap",
    "_families.cox": "_families.survival.cox",
    "_formula.carried": "_formula.evaluate.caller_names",
    "_formula.geometry": "_formula.data.geometry",
    "_formula.inputs": "_formula.data.inputs",
    "_formula.table": "_formula.data.table",
    "_formula.values": "_formula.data.values",
    "_kernel.scale": "_kernel.smoothing.scale",
    "_kernel.smoother": "_kernel.smoothing.smoother",
    "_lagr.bootstrap_results": "_lagr.results.bootstrap",
    "_lagr.dependence": "_lagr.local.dependence",
    "_lagr.estimator": "_lagr.local.estimator",
    "_lagr.neighbours": "_lagr.local.neighbours",
}
# Classes that left a module which is still there, with their old and new homes.
CLASSES = {
    "COSSOResults": ("_cosso.results", "_cosso.results.results"),
    "LAGRResults": ("_lagr.results", "_lagr.results.results"),
    "WideDesign": ("_formula.design", "_formula.wide"),
}


def answer_to_old_paths() -> None:
    for old, new in MODULES.items():
        sys.modules[f"nonparsel.{old}"] = import_module(f"nonparsel.{new}")
    for name, (old, new) in CLASSES.items():
        found = getattr(import_module(f"nonparsel.{new}"), name)
        setattr(import_module(f"nonparsel.{old}"), name, found)
