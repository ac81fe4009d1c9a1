"""The faces that Pyro sees: distributions and the guide."""
