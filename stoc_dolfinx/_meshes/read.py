read_mesh = None
