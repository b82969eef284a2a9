"""The least sensor errors, forces and intervals with which the fitted model reproduces its logs."""
