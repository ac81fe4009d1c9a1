"""Tensor algebra and argument checks, which know nothing of spikes."""
