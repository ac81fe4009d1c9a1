"""The steps of :mod:`pyro_ppadf.adf.mixture`, compiled for the CPU."""
