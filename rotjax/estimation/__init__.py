"""Solvers and filters."""
