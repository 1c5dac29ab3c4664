"""The common estimands. Each is written on the public interface, and the engine knows none."""
