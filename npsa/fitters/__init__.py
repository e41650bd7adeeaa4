"""Ways to maximise a likelihood over mixing distributions."""
