"""`python -m stochstab_service` is the `stochstab` command."""

from stochstab_service.cli import main

main()
