"""From a model to the smallest exact system of differential equations."""
