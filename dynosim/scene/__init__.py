"""The scene graph, and its updates from perception, actions and speech."""
