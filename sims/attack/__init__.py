"""Every result is attacked in simulation before it is called certified."""
