# From the repository's root: docker build -f deploy/Dockerfile -t idnc-net .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
# Versions are not pinned: Debian keeps only the one with the latest security fixes.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /src
# The package would install without its compiled kernels, but an image should not.
RUN python3 -m venv /opt/idnc-net \
    && IDNC_REQUIRE_KERNELS=1 /opt/idnc-net/bin/pip install --no-cache-dir "/src[metrics]" \
    && /opt/idnc-net/bin/pip uninstall --yes pip setuptools

FROM python
COPY --from=build /opt/idnc-net /opt/idnc-net
# A number, so that Kubernetes can tell that it is not root; above the ids of a host's own users.
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV PATH=/opt/idnc-net/bin:$PATH
WORKDIR /data
CMD ["idnc-recv", "--output", "/data"]
