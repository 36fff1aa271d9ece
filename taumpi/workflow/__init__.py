"""What a stage of an analysis is built on: its base classes, the context that it is given, and the chains' sampler."""
