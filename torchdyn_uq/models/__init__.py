"""The models, one to a folder. Only `auto` imports others. `torchdyn_uq.registry` lists their public classes."""
