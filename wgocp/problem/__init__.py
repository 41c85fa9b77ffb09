"""What is asked: tracking, bounds, equation and boundary conditions. No matrices."""
