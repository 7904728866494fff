"""The command line of the experiments: absl flags, with `ml_collections.config_flags` for the config."""

import sys

from absl import flags
from ml_collections import config_flags


def define_flags(argv, default_config=None):
    """`--config=FILE[:ARGUMENT]`, `--config.a.b=value` and `--workdir`, to which a launcher adds its own.

    Each launch has a registry of its own, so that several can run in one process.
    """
    values = flags.FlagValues()
    flags.DEFINE_string("workdir", None, "The folder of the results.", flag_values=values)
    config_flags.DEFINE_config_file(
        "config", default_config, "A file with `get_config`.", flag_values=values, sys_argv=argv
    )
    return values


def parse_flags(values, argv, usage):
    """Fills `values` from `argv`, which begins with the program's name. Returns the positional arguments."""
    if {"-h", "--help"} & set(argv):
        print(usage, values.get_help(include_special_flags=False), sep="\n")
        sys.exit(0)
    try:
        positional = values(argv)[1:]
    except (flags.Error, KeyError, AttributeError, ValueError) as error:
        sys.exit(f"error: {error}")
    overrides = {} if values.config is None else values["config"].override_values
    # config_flags reads `a,b` as one name. `csmap` itself reads it as two.
    for name, value in overrides.items():
        if isinstance(value, tuple) and all(isinstance(item, str) for item in value):
            names = tuple(part.strip() for item in value for part in item.split(",") if part.strip())
            values.config.update_from_flattened_dict({name: names})
    return positional
