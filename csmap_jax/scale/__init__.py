"""Maps a city one region at a time, and joins the regions."""
