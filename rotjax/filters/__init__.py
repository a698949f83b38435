"""The Kalman core, sensors, the attitude filter, smoothers, noise fitting and timing."""
