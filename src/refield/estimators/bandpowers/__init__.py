"""Band powers of a masked, noisy map, with the field marginalised."""
