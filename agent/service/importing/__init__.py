"""`metercast import`: history is read (`reading`), merged into the stored slots (`merging`) and learned (`warming`).

Beside a running agent it is learned in a copy (`rehearsing`). What `--replace` changes goes out again (`resending`).
"""
