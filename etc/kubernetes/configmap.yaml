apiVersion: v1
kind: ConfigMap
metadata:
  name: ozoned
data:
  ozoned.conf: |
    <ocsigen>
      <server>
        <port>8080</port>
        <!-- For probes and metrics. The Service does not expose it. -->
        <port>8081</port>
        <!-- Longer than the grace below, and shorter than the pod's terminationGracePeriodSeconds. -->
        <shutdowntimeout>30</shutdowntimeout>
        <datadir>/var/lib/ozoned</datadir>

        <extension name="staticmod"/>
        <extension name="statusmod"/>
        <!-- To share rate budgets, cache invalidation and certificates, create the Secret ozoned-redis and add:
        <extension name="redismod">
          <redis url="redis://redis:6379" passwordfile="/run/secrets/redis/password"/>
        </extension>
        -->

        <host hostfilter="*:8081">
          <!-- After SIGTERM the pod serves for 10 s more, while the cluster stops sending it traffic. -->
          <health path="ready" grace="10"/>
          <metrics path="metrics"/>
        </host>

        <host hostfilter="*:8080">
          <static dir="/srv/www"/>
        </host>
      </server>
    </ocsigen>
