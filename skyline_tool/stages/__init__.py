"""The stages that pipelines are made of: each runs one step of the science over a study."""
