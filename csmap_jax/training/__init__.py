"""The sharded training loop, its checkpoints and its logs."""
