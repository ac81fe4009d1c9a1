"""The filter and smoother in torch: the definition, for any device."""
