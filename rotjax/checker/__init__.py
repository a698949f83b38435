"""Checks of hand-derived Jacobians, and audits of derivatives at the hard points."""
