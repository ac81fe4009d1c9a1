"""Containers of spikes and behaviour, and how tables and objects in memory become them."""
