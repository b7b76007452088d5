# The made-up web shop that `make demo` runs. Seven of its apps need more than half of a 32-core node, so
# with one pod per app no two of them can share one. The images do not exist: the demo's kubelets pull nothing.
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: storefront}
spec:
  cpuLoad: 22
  memory: 12Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/storefront:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: search}
spec:
  cpuLoad: 20500m
  memory: 24Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/search:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: thumbnails}
spec:
  cpuLoad: 21
  memory: 4Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/thumbnails:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: recommendations}
spec:
  cpuLoad: 19
  memory: 20Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/recommendations:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: pricing}
spec:
  cpuLoad: 18
  memory: 6Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/pricing:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: ads}
spec:
  cpuLoad: 17500m
  memory: 8Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/ads:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: checkout}
spec:
  cpuLoad: 17
  memory: 10Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/checkout:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: cart}
spec:
  cpuLoad: 6
  memory: 16Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/cart:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: inventory}
spec:
  cpuLoad: 5
  memory: 28Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/inventory:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: accounts}
spec:
  cpuLoad: 4500m
  memory: 12Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/accounts:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: reviews}
spec:
  cpuLoad: 3
  memory: 18Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/reviews:1", ports: [{containerPort: 18080}]}
---
apiVersion: semiflex.io/v1alpha1
kind: SemiFlexApp
metadata: {name: mail}
spec:
  cpuLoad: 1500m
  memory: 2Gi
  traffic: {port: 18080}
  template:
    spec:
      containers:
        - {name: app, image: "registry.example/mail:1", ports: [{containerPort: 18080}]}
