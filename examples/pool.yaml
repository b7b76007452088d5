# A pool of labelled nodes that keeps a tenth of its CPU free and consolidates only at night, and an app in it.
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexPool
metadata: {name: web}
spec:
  nodeSelector:
    matchLabels: {example.com/pool: web}
  thresholds: {cpuPercent: 90}
  disruption:
    maxMovingPods: 2
    windows:
      - {start: "22:00", end: "05:00", timeZone: Europe/Warsaw}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: shop}
spec:
  pool: web
  cpuLoad: 12500m
  memory: 8Gi
  instances: {min: 2}
  traffic: {port: 8080}
  disruption: {warmUpSeconds: 30}
  template:
    spec:
      containers:
        - {name: shop, image: "registry.example/shop:1", ports: [{containerPort: 8080}]}
