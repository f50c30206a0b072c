"""Mean outcomes had the treatment been set: to a dose, to a regime, or apart from its mediator."""
