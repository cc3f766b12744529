"""The schemes, one a file."""

from stochstab.schema.simulation import SchemeName
from stochstab.simulation.schemes.euler_maruyama import EULER_MARUYAMA
from stochstab.simulation.schemes.milstein import MILSTEIN
from stochstab.simulation.schemes.scheme import Scheme

SCHEMES: dict[SchemeName, Scheme] = {"euler_maruyama": EULER_MARUYAMA, "milstein": MILSTEIN}
