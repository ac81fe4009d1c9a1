"""Replay: brief events, in which the represented place holds still, sweeps or jumps."""
