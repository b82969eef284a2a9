"""From a URDF or MJCF file to ordinary equations of motion."""

from ddneural.adapters.robots.conversion import with_robot_equations

__all__ = ["with_robot_equations"]
