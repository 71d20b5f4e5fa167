"""The mathematics: a `model`, and the `swarm` that is weighed, selected and moved. Start there."""
