# From the root of the checkout: docker build -f docker/Dockerfile -t gridkeel:0.1.0 .
FROM python:3.11-slim-bookworm AS base

FROM base AS build
ARG EXTRAS=postgres
WORKDIR /src
COPY . .
# The last two steps drop what gridkeel does not use, and store once the libraries that wheels carry under several names.
RUN python -m venv --without-pip /opt/gridkeel \
    && python -m venv /opt/builder \
    && /opt/builder/bin/pip install --no-cache-dir -c constraints.txt hatchling \
    && /opt/builder/bin/hatchling build -t wheel \
    && /opt/builder/bin/pip --python /opt/gridkeel/bin/python install --no-cache-dir --only-binary :all: \
        -c constraints.txt "$(ls dist/*.whl)[${EXTRAS}]" \
    && rm -rf /opt/gridkeel/lib/python3*/site-packages/scs/_scs_mkl* \
        /opt/gridkeel/lib/python3*/site-packages/casadi/include \
        /opt/gridkeel/lib/python3*/site-packages/scipy/*/tests \
    && hardlink --ignore-time --minimum-size 100K /opt/gridkeel

FROM base
RUN groupadd --gid 10001 gridkeel \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/gridkeel --shell /usr/sbin/nologin gridkeel \
    && install -d -o 10001 -g 10001 -m 0750 /var/lib/gridkeel
COPY --from=build /opt/gridkeel /opt/gridkeel
COPY --chmod=0644 docker/healthcheck.py /opt/healthcheck.py
ENV PATH=/opt/gridkeel/bin:$PATH GRIDKEEL_DATA_DIR=/var/lib/gridkeel
USER 10001:10001
WORKDIR /var/lib/gridkeel
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s CMD ["python", "-I", "/opt/healthcheck.py"]
ENTRYPOINT ["gridkeel"]
CMD ["serve", "/etc/gridkeel/site.toml", "--host", "0.0.0.0", "--json"]
