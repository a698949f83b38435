"""Tangents of pytrees, autodiff on the manifold, optax and the Jacobian checker."""
