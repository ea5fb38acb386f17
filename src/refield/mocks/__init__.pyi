from .gaussian import gaussian_field as gaussian_field
