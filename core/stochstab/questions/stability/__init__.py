"""Is an equilibrium stable in mean square?"""

from stochstab.questions.stability.answer import assess_stability

__all__ = ["assess_stability"]
