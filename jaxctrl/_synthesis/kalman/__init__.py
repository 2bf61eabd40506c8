"""The time-varying Kalman filter, in square-root form."""
