# A template, which nfpm.go fills in for each format and architecture.
name: tunnelctl
arch: {{.Arch}}
version: {{printf "%q" .Version}}
version_schema: none
mtime: {{.Time.Format "2006-01-02T15:04:05Z"}}
section: net
priority: optional
maintainer: {{printf "%q" .Maintainer}}
homepage: {{.Homepage}}
description: |
  VPN client and proxy over CONNECT-IP
  tunnelctl carries IP packets over HTTP/3 (RFC 9484), and over HTTP/2 or
  HTTP/1.1 where UDP is blocked. It repairs loss on the last mile, keeps the
  queue there short, and finds the path's MTU.
recommends: [ca-certificates]
disable_globbing: true
contents:
  - {dst: /etc/tunnelctl, type: dir}
  - {dst: /usr/share/doc/tunnelctl, type: dir}
  - {dst: /usr/share/doc/tunnelctl/examples, type: dir}
  - src: {{printf "%s/examples/proxy.toml" .Stage | printf "%q"}}
    dst: /etc/tunnelctl/proxy.toml
    type: config|noreplace
    file_info: {mode: 0o644}
{{- range .Contents}}
  - src: {{printf "%q" .Source}}
    dst: {{printf "%q" .Destination}}
    type: {{.Type}}
    file_info: {mode: {{printf "%O" .Mode}}}
{{- end}}
scripts:
  postinstall: {{printf "%s/%s/postinstall.sh" .Stage .Format | printf "%q"}}
  preremove: {{printf "%s/%s/preremove.sh" .Stage .Format | printf "%q"}}
  postremove: {{printf "%s/%s/postremove.sh" .Stage .Format | printf "%q"}}
{{- if eq .Format "rpm"}}
license: MIT
rpm:
  buildhost: localhost
{{- end}}
