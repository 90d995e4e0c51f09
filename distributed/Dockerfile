# NOT RUN: checked with hadolint, never built. From the root of the checkout:
#
#   docker build -f distributed/Dockerfile -t thundertok .
FROM python:3.11-slim-bookworm

# KubeRay probes with wget, the cluster launcher copies with rsync, and pydivsufsort links OpenMP.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 procps rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray

WORKDIR /opt/thundertok
COPY pyproject.toml README.md LICENSE ./
COPY thundertok thundertok
COPY configs configs
COPY jobs jobs

# Every node, and whoever submits jobs, needs the same version of Ray.
ARG RAY_VERSION=2.61.0
ARG EXTRAS=s3,hf,http
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "ray[default]==${RAY_VERSION}" ".[${EXTRAS}]"

USER 1000
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["thundertok", "--help"]
