"""Filtering as the spikes arrive, and closed loops."""
