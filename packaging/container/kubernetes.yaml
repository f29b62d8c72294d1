# A fleet of proxies behind one load balancer. They forward through ordinary
# sockets, so they need no privilege. packaging/README.md says how to make the Secret.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tunnelctl
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: tunnelctl}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tunnelctl}
    spec:
      automountServiceAccountToken: false
      # Clients' queries are relayed to the pod's resolver. This keeps the cluster's own names from them.
      dnsPolicy: Default
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
        sysctls:
          - {name: net.ipv4.ping_group_range, value: "65532 65532"} # to forward ping
      containers:
        - name: proxy
          image: registry.example.net/tunnelctl:0.1.0 # yours, from the Dockerfile beside this file
          args:
            - serve
            - --userspace
            - --listen=:8443
            - --metrics=:9484
            - --state-dir=/etc/tunnelctl/secret
            - --socket=/run/tunnelctl/proxy.sock
          ports:
            - {name: quic, containerPort: 8443, protocol: UDP}
            - {name: tls, containerPort: 8443, protocol: TCP}
            - {name: metrics, containerPort: 9484}
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # No subPath: with one, a changed Secret would never reach the pod.
            - {name: secret, mountPath: /etc/tunnelctl/secret, readOnly: true}
            - {name: run, mountPath: /run/tunnelctl}
      volumes:
        - name: secret
          secret: {secretName: tunnelctl, defaultMode: 0440}
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: tunnelctl
spec:
  type: LoadBalancer
  # The proxy limits handshakes by source address, so it must see the real one.
  externalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: tunnelctl}
  ports:
    - {name: quic, port: 443, targetPort: quic, protocol: UDP}
    - {name: tls, port: 443, targetPort: tls, protocol: TCP}
