# BASE is plain Debian 13, which gets the wheel stack, or an image with DOLFINx, which keeps its own.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# DOLFINx compiles its forms at run time, and OSMesa draws without a display.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev libosmesa6 python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /stoc
COPY . .
RUN PIP_NO_CACHE_DIR=1 scripts/setup \
    && useradd --non-unique --uid 1000 --no-create-home stoc \
    && install -d -m 1777 results

# Caches go to /tmp, so that `--user` can be anyone.
ENV HOME=/tmp XDG_CACHE_HOME=/tmp/.cache PATH=/stoc/.venv/bin:$PATH
USER stoc
ENTRYPOINT ["/stoc/scripts/run"]
CMD ["mpirun", "-n", "4", "python", "demos/heat2d.py"]
