# The proxy and nothing else. From the top of the repository:
#   docker build -f packaging/container/Dockerfile --build-arg VERSION=1.2.3 -t tunnelctl .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH VERSION=0.0.0
RUN SOURCE_DATE_EPOCH=1 go run ./packaging -version "$VERSION" -targets "linux/$TARGETARCH" -formats tar -out /dist \
 && mkdir -p /image/usr /image/state \
 && tar -xzf /dist/*.tar.gz -C /image/usr --strip-components=1 --wildcards '*/bin/tunnelctl' '*LICENSE*'

FROM scratch
COPY --from=build /image/usr /usr
COPY --from=build --chown=65532:65532 /image/state /var/lib/tunnelctl
USER 65532:65532
ENV TUNNELCTL_STATE_DIR=/var/lib/tunnelctl
VOLUME /var/lib/tunnelctl
EXPOSE 8443/udp 8443/tcp
ENTRYPOINT ["/usr/bin/tunnelctl"]
CMD ["serve", "--userspace", "--listen", ":8443"]
