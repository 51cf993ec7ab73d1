def is_discrete(*a): return False
pose_discrete=None
