"""The filter for log-linear cells, which counts their spikes in steps and so costs by the step."""
