# `apexctl serve` on the light install. See docs/deployment.md.
FROM python:3.12-slim AS build
WORKDIR /source
COPY apexctl apexctl
COPY recipes recipes
COPY runtime runtime
ARG EXTRAS=serve
RUN python -m venv /opt/apexctl && /opt/apexctl/bin/pip install --no-cache-dir "./runtime[${EXTRAS}]"

FROM python:3.12-slim
COPY --from=build /opt/apexctl /opt/apexctl
ENV PATH=/opt/apexctl/bin:$PATH APEXCTL_RUN=/detector
USER 65534:65534
EXPOSE 8000
# Without a token, /health gives only the status.
HEALTHCHECK CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/health'); assert c.getresponse().status == 200"]
# It refuses to start unless APEXCTL_TOKEN is set.
ENTRYPOINT ["apexctl", "serve", "--host", "0.0.0.0"]
