"""Routes from A*, and the local planners that follow them."""
