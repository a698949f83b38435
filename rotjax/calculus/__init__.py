"""Tangents of pytrees, autodiff on the manifold, and optax."""
