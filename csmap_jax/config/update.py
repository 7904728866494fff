"""Settings of updating a base map, and of letting newer drives replace older ones."""

from csmap_jax.config.schema import Section, setting


class CostSettings(Section):
    """The prior against a change, as negative log-odds. Higher costs give fewer, surer changes."""

    metre: float = setting(
        0.4, "Cost of each metre that is added or removed. A move pays half.", within=(0, 1e3)
    )
    cut: float = setting(8.0, "Cost of each end of a change that lies inside a line.", within=(0, 1e3))


class RecencySettings(Section):
    """When newer drives replace older ones. This applies with or without a base map."""

    min_drives: int = setting(
        3, "Newer drives that must agree before older ones are set aside. 0 turns it off.", within=(0, 100)
    )
    min_gap: float = setting(
        21_600.0, "Seconds between the median older drive and the median newer one.", within=(0, 1e12)
    )


class UpdateSettings(Section):
    """Updating a base map."""

    min_drives: int = setting(
        3, "Independent drives that a change needs to be applied unasked.", within=(1, 1e9)
    )
    min_confidence: float = setting(0.99, "The confidence that it needs too.", within=(0.5, 1))
    separation: float = setting(
        1.5, "A new line this close (m) to a base line of its class is that line.", within=(0.5, 5)
    )
    min_agreement: float = setting(
        0.4, "The base map is refused if the drives confirm less of what they saw of it.", within=(0, 1)
    )
    costs: CostSettings = CostSettings()
    recency: RecencySettings = RecencySettings()
