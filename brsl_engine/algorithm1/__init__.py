"""The paper's Algorithm 1: the window, the posterior, the horseshoe and the support."""
