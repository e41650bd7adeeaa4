"""What is done with a finished fit: simulation, validation, target attainment and dosing."""
