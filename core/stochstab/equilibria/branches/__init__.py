"""The equilibrium that a problem names, at many rows of parameters.

`chart` surveys the rows once, and gives an `Atlas`: the equilibria at some hundreds of nodes. `choose_rows`
then finds any row's equilibrium a short step of continuation from a node, whichever rows it is asked with.
"""

from stochstab.equilibria.branches.atlas import Atlas, Mode, chart
from stochstab.equilibria.branches.nodes import Axis
from stochstab.equilibria.branches.rows import Chosen, choose_rows

__all__ = ["Atlas", "Axis", "Chosen", "Mode", "chart", "choose_rows"]
