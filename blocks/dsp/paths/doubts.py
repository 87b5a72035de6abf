def gather(*a): return {}
