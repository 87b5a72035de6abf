def gather(*a):
    return {}
