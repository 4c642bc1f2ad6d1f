# One image for the MLflow server, the Ray nodes and the scheduler, so that their versions agree.
FROM python:3.11-slim-bookworm

# "postgres,torch" adds PyTorch, for other architectures and for GPUs.
ARG EXTRAS=postgres

ENV PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1 \
    MLFLOW_DISABLE_TELEMETRY=true \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL="" \
    VENOM_FLEET_HOME=/data/home

COPY . /src
RUN pip install --constraint /src/constraints.txt "/src[${EXTRAS}]" && rm -rf /src

# A new volume takes its owner from the folder that it is mounted on.
# `venom-fleet node` makes its own bootstrap file; this one keeps a `ray start` by hand from asking cloud
# metadata addresses too.
RUN useradd --create-home --uid 10001 venom \
    && install -d -o venom -g venom /data/home /data/pulses /data/artifacts /data/inbox \
    && echo '{}' > /home/venom/ray_bootstrap_config.yaml

USER 10001
WORKDIR /home/venom
CMD ["venom-fleet", "--help"]
