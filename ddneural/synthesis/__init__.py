"""From a model to a controller and a proposed proof. None of it is trusted."""
