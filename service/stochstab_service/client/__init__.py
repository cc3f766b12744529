"""`stochstab run`: the command-line client."""
