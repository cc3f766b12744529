"""Does an equilibrium survive noise, jumps and delays?"""

from importlib.metadata import version

__version__ = version("stochstab")
