"""The steps of :mod:`pyro_ppadf.adf` and their adjoint, compiled for the CPU."""
