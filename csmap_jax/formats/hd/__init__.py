"""One module for each kind of HD map. `formats.hd_maps` chooses among them."""
