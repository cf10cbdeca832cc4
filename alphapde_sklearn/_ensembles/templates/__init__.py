"""From simulated events to densities, and how sources change them."""
