apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ozoned
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ozoned
