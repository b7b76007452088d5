"""What the operator relies on a kubelet to do. The same tests judge the simulated one and a real one."""
