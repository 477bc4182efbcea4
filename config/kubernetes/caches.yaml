# A StatefulSet of Varnish caches, which limpet finds through the headless Service's SRV records.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cache
data:
  default.vcl: |
    vcl 4.1;
    backend origin { .host = "origin"; .port = "80"; }
    sub vcl_recv {
      # limpet's broadcast.allow decides who may purge; keep other clients off the caches' port.
      if (req.method == "PURGE") { return (purge); }
    }
---
apiVersion: v1
kind: Service
metadata:
  name: cache
spec:
  clusterIP: None
  # limpet probes the caches itself. One that stays in DNS while unready still gets every PURGE.
  publishNotReadyAddresses: true
  selector: {app: cache}
  ports:
    - {name: http, port: 6081}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cache
spec:
  serviceName: cache
  replicas: 4
  # A restarted cache warms up before the next one goes.
  minReadySeconds: 70
  selector:
    matchLabels: {app: cache}
  template:
    metadata:
      labels: {app: cache}
    spec:
      containers:
        - name: varnish
          image: varnish:7.6
          command: [varnishd, -F, -a, ":6081", -f, /etc/varnish/default.vcl, -s, "malloc,1G"]
          ports:
            - {name: http, containerPort: 6081}
          readinessProbe:
            tcpSocket: {port: http}
          resources:
            requests: {cpu: 500m, memory: 1500Mi}
          volumeMounts:
            - {name: config, mountPath: /etc/varnish, readOnly: true}
      volumes:
        - name: config
          configMap: {name: cache}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cache
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: cache}
