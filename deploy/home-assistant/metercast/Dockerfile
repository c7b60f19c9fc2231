# The Supervisor builds this with nothing but this folder, into which assemble.sh has put `source`.
FROM python:3.11-slim-bookworm
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# PyPI's torch for Linux brings gigabytes of CUDA.
COPY source/constraints.txt /source/
RUN pip install -c /source/constraints.txt --no-deps --index-url https://download.pytorch.org/whl/cpu torch
COPY source /source
RUN pip install -c /source/constraints.txt /source && rm -r /source && metercast --help >/dev/null

COPY run.sh /
CMD ["/bin/sh", "/run.sh"]
