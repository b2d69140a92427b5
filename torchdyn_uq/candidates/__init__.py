"""The models that a search can try: each says whether it suits some data, and fits a process."""
