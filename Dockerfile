# docs/deployment.md says how to build and run this.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=${VERSION}" -o /out/trustmesh ./cmd/trustmesh \
 && install -d -m 0700 -o 65532 -g 65532 /out/root/var/lib/trustmesh \
 && install -d -m 1777 /out/root/tmp

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/root/ /
COPY --from=build /out/trustmesh /usr/local/bin/trustmesh
USER 65532:65532
VOLUME /var/lib/trustmesh
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/trustmesh", "--config=/etc/trustmesh/trustmesh.yaml", "--state-dir=/var/lib/trustmesh"]
CMD ["up", "--log-format=json"]
