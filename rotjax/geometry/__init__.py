"""The rotation types, poses and interpolation."""
