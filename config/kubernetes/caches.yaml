# A StatefulSet of Varnish caches, which limpet finds through the headless Service's SRV records.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cache
data:
  default.vcl: |
    vcl 4.1;
    import std;
    backend origin { .host = "origin"; .port = "80"; }

    sub vcl_recv {
      # Varnish answers the probe itself, so a slow or dead origin takes no cache out.
      if (req.url == "/cache-health") {
        if (std.file_exists("/tmp/stopping")) { return (synth(503, "Stopping")); }
        return (synth(200));
      }
      # The built-in VCL does this too, but only after the lines below.
      if (req.http.host) { set req.http.host = std.tolower(req.http.host); }

      # limpet's broadcast.allow decides who may purge; keep other clients off the caches' port.
      if (req.method == "PURGE") { return (purge); }
      # BAN /images/ bans all of that host's URLs that start with /images/. \Q keeps dots and question marks literal.
      if (req.method == "BAN") {
        if (std.ban("obj.http.x-ban-host == " + req.http.host + " && obj.http.x-ban-url ~ ^\Q" + req.url)) {
          return (synth(200, "Banned"));
        }
        return (synth(400, std.ban_error()));
      }
    }

    # A ban that tests only the stored object can be worked off in the background.
    sub vcl_backend_response {
      set beresp.http.x-ban-host = bereq.http.host;
      set beresp.http.x-ban-url = bereq.url;
    }

    sub vcl_deliver {
      unset resp.http.x-ban-host;
      unset resp.http.x-ban-url;
    }
---
apiVersion: v1
kind: Service
metadata:
  name: cache
spec:
  clusterIP: None
  # limpet probes the caches itself. One that stays in DNS while unready still gets every purge at once.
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
            httpGet: {path: /cache-health, port: http}
          lifecycle:
            # Varnish cuts its open responses when it stops. So first its probe fails, and it goes on serving
            # until every limpet has noticed. Add the time that your longest download takes.
            preStop:
              exec: {command: [sh, -c, "touch /tmp/stopping; sleep 8"]}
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
