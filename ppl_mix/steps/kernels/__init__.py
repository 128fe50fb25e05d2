"""The compiled parts of the engine for any graph. They are compiled once, and serve all graphs."""
