"""The PSF and the response of a photon counter."""
