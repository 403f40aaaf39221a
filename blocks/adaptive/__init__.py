"""The blocks of the `Optimizer`: a Kalman filter for each channel, and a step on its model."""
