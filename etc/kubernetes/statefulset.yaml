apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ozoned
spec:
  replicas: 2
  serviceName: ozoned
  selector:
    matchLabels:
      app.kubernetes.io/name: ozoned
  # For <datadir>. An authority issues few certificates for a name in a week, so they must outlast the pod.
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ozoned
    spec:
      # Longer than <shutdowntimeout>. The grace of <health> does what a preStop sleep would.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        # Otherwise every start would open the private keys to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ozoned
      containers:
        - name: ozoned
          # Build it from etc/Dockerfile, push it to your registry, and name it here.
          image: registry.example/ozoned:0.1.0
          # "command" would replace the image's init.
          args: [-c, /etc/ozoned/ozoned.conf, --watch]
          ports:
            - name: http
              containerPort: 8080
            - name: status
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /ready
              port: status
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # Slow, because the supervisor itself replaces a worker that has hung for 15 s.
          livenessProbe:
            httpGet:
              path: /ready
              port: status
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests:
              cpu: 250m
              memory: 256Mi
            # A reload runs two generations of workers for a while.
            limits:
              memory: 512Mi
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole folder: a subPath mount never sees a change.
            - name: configuration
              mountPath: /etc/ozoned
              readOnly: true
            - name: redis
              mountPath: /run/secrets/redis
              readOnly: true
            - name: data
              mountPath: /var/lib/ozoned
            # For the socket of "ozoned status" and "ozoned reload".
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: configuration
          configMap:
            name: ozoned
        - name: redis
          secret:
            secretName: ozoned-redis
            optional: true
        - name: tmp
          emptyDir: {}
