"""A binary first response with a latent Gaussian field, alone or beside continuous responses (Lan, 18)."""
