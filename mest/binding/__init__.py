"""From pytrees and users' functions to the engine's flat arrays. Internal."""
