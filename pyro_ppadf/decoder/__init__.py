"""From a recording to a fitted model: tuning, dynamics, calibration and scores."""
