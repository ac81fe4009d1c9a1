"""The torch engine, which moves a whole batch at once on any device. It defines the filter."""
