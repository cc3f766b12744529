"""libSBML, loaded without the warnings that its bindings raise about themselves."""

import warnings
from importlib import import_module
from typing import Any

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    libsbml: Any = import_module("libsbml")
