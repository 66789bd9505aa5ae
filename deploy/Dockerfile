# From the repository's root: docker build -f deploy/Dockerfile -t aoi:0.3.0 .
FROM python:3.11-slim AS build
# On 32-bit ARM, pip has to compile cffi, msgpack, numpy, psutil and uvloop.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        build-essential libffi-dev ninja-build patchelf pkg-config
WORKDIR /src
COPY pyproject.toml hatch_build.py README.md LICENSE ./
COPY aoi_service aoi_service
RUN python -m venv /opt/aoi && /opt/aoi/bin/pip install --no-cache-dir ".[mqtt,nats]"

FROM python:3.11-slim
COPY --from=build /opt/aoi /opt/aoi
# A new volume takes this folder's owner, which lets `aoi keygen` write there.
RUN install -d -o 65532 -g 65532 -m 0700 /keys
ENV PATH=/opt/aoi/bin:$PATH
USER 65532:65532
EXPOSE 7400/udp 7400/tcp 9400/tcp
ENTRYPOINT ["aoi"]
CMD ["receive", "udp://0.0.0.0:7400", "tcp://0.0.0.0:7400", "--key-dir", "/keys", "--http", "0.0.0.0:9400"]
