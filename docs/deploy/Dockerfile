# From the repository's root:
#
#   docker build -f docs/deploy/Dockerfile --build-arg VERSION="$(git describe --tags --always)" -t signalbox .
#   docker run -p 8080:8080 --env-file ~/signalbox.env -v signalbox-data:/data --stop-timeout 40 signalbox
#
# docs/operations/install.md says what goes into signalbox.env.

FROM --platform=$BUILDPLATFORM golang:1.26 AS build
ENV GOTOOLCHAIN=auto
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH make build VERSION="$VERSION" && mkdir /data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/signalbox /usr/local/bin/signalbox
COPY --from=build --chown=65532:65532 /data /data
USER 65532:65532
# The gateway works in /data, so its store is /data/signalbox-data.
WORKDIR /data
VOLUME /data
# The admin listener takes no tokens, so it stays on the container's loopback.
ENV SIGNALBOX_LISTEN=:8080
# Other machines can reach the port, so the gateway does not start without a way to check clients.
ENV SIGNALBOX_ENABLE_JWT_AUTH=true
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=6s --start-period=1m CMD ["/usr/local/bin/signalbox", "health"]
ENTRYPOINT ["/usr/local/bin/signalbox"]
CMD ["serve"]
