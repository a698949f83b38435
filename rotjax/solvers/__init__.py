"""Wahba's problem and its kin, Gauss-Newton and averaging."""
