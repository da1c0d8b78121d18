"""Solvers: functions from a problem to a solution, which see the data only through sums."""
