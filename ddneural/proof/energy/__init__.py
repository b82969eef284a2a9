"""The hold, the delay and the observer as operators of bounded energy. docs/energy.md derives it."""
