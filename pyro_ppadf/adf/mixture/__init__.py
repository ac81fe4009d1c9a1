"""The filter and smoother whose belief is a mixture of Gaussians, in torch."""
