"""What makes spikes: dynamics, populations, the spike tensor and simulation."""
