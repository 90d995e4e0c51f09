# UNTESTED: never built. From the root of the checkout, for tokenizers and for language models:
#
#   docker build -f distributed/Dockerfile -t thundertok .
#   docker build -f distributed/Dockerfile -t thundertok-gpu --build-arg EXTRAS=s3,hf,http,lm .
FROM python:3.11-slim-bookworm

# KubeRay probes with wget, a launched head sets up its workers with ssh and rsync, and pydivsufsort
# links OpenMP. `compile: true` needs a compiler.
# The user has the id of `ubuntu` on the host, who owns the token that is mounted.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libgomp1 openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 ray \
    && install --directory --owner ray --group ray /home/ray/.ray

WORKDIR /opt/thundertok
COPY pyproject.toml README.md LICENSE ./
COPY thundertok thundertok
COPY configs configs
COPY jobs jobs

# Every node, and whoever submits jobs, needs the same version of Ray.
ARG RAY_VERSION=2.61.0
ARG EXTRAS=s3,hf,http
# The autoscaler on AWS needs boto3. Installed later, it would replace the botocore that s3fs needs.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "ray[default]==${RAY_VERSION}" ".[${EXTRAS}]" boto3

USER 1000
WORKDIR /home/ray
# The launcher reads HOME from the image, and without it mounts the token under /root.
ENV HOME=/home/ray
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["thundertok", "--help"]
