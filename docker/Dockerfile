# From the top of a clone: docker build -f docker/Dockerfile -t cogmeter .
# It is the same for x86-64 and ARM64: every compiled package has a wheel for both.
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY models models
COPY device_profiles device_profiles
COPY service service
RUN python -m pip wheel --no-deps --wheel-dir dist . \
    && python -m venv --without-pip /opt/cogmeter \
    && python -m pip --python /opt/cogmeter/bin/python install dist/*.whl \
    && mkdir -p /var/lib/cogmeter

FROM python:3.11-slim-bookworm
COPY --from=build /opt/cogmeter /opt/cogmeter
COPY --from=build --chown=10001:10001 /var/lib/cogmeter /var/lib/cogmeter
COPY docker/healthcheck.py /opt/cogmeter/
# A port that is named is never swapped for a free one, so the health check can rely on it.
ENV PATH=/opt/cogmeter/bin:$PATH \
    HOME=/var/lib/cogmeter \
    COGMETER_DATA_DIR=/var/lib/cogmeter \
    COGMETER_HTTP=127.0.0.1:8750
USER 10001:10001
WORKDIR /var/lib/cogmeter
VOLUME /var/lib/cogmeter
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "/opt/cogmeter/healthcheck.py"]
ENTRYPOINT ["cogmeter"]
CMD ["run"]
