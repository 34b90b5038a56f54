"""The `memtorch-eqprop` command."""
