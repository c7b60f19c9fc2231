"""The baselines of Li et al. 2021, §2.3.1: classical models, refitted meter by meter on a sliding window."""
