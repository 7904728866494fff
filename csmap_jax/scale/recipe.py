"""The former arguments of a run, until `experiments/studies/methods.py` calls `csmap_jax.map`."""


def Recipe(method, config, sd_map=(), loaded_prior=None):  # type: ignore[no-untyped-def]
    return {"method": method, "config": config, "sd_map": sd_map, "prior": loaded_prior}
