"""The REST API. Routes are thin, and all run on the event loop, as a plant is not thread-safe."""
