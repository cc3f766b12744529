"""The schemes, one a file, and the parts that the splitting schemes share."""

from dataclasses import replace

from stochstab.schema.routes.simulation import SchemeName
from stochstab.stepping.schemes.euler_maruyama import EULER_MARUYAMA
from stochstab.stepping.schemes.implicit_splitting import IMPLICIT_SPLITTING
from stochstab.stepping.schemes.milstein import MILSTEIN
from stochstab.stepping.schemes.scheme import Scheme
from stochstab.stepping.schemes.splitting import SPLITTING

SCHEMES: dict[SchemeName, Scheme] = {
    "euler_maruyama": EULER_MARUYAMA,
    "milstein": MILSTEIN,
    "splitting": SPLITTING,
    "implicit_splitting": IMPLICIT_SPLITTING,
    "gillespie": replace(SPLITTING, title="Gillespie", leaps=False),
}
