"""The filter and the smoother: the lowered problem, two engines that solve it, and the bridge to autograd."""
