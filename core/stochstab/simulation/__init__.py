"""Monte-Carlo simulation of the nonlinear system."""

from stochstab.simulation.job import SIMULATION, warm_up

__all__ = ["SIMULATION", "warm_up"]
