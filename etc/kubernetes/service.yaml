apiVersion: v1
kind: Service
metadata:
  name: ozoned
spec:
  selector:
    app.kubernetes.io/name: ozoned
  ports:
    - name: http
      port: 80
      targetPort: http
