# An app behind a gateway of the Gateway API. This one is Traefik's; for another, change the class and the port.
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: traefik}
spec: {controllerName: traefik.io/gateway-controller}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: public, namespace: default}
spec:
  gatewayClassName: traefik
  listeners: [{name: web, protocol: HTTP, port: 8000}]
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: shop, namespace: default}
spec:
  memory: 8Gi
  cpuLoad: 12500m
  template:
    spec:
      containers:
        - name: shop
          image: shop:1
          ports: [{name: http, containerPort: 8080}]
  traffic:
    port: http
    httpRoute:
      parentRefs: [{name: public}]
      hostnames: [shop.example.com]
      matches: [{path: {type: PathPrefix, value: /}}]
