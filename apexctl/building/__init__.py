"""From what training learnt, in torch, to the graphs that the runtime runs."""
