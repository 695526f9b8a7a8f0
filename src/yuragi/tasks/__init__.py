"""A task turns its keys into a call, and the typed result into stored keys. It holds no physics."""
