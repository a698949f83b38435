"""Attitude from a gyro, an accelerometer and a magnetometer: two Kalman filters in cascade.

Every row integrates the gyro (`rows`). Five times a second the tilt filter (`tilt`) takes the
accumulated readings and hands its result to the heading filter (`heading`). The magnetometer
reaches only the second, so it cannot tilt the estimate. Inside, the world is east-north-up.
"""
