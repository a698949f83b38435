"""Kinematics, integrators, rigid bodies, frames of navigation and simulators."""
