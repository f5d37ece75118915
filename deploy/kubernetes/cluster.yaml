# Needs the Dask Kubernetes operator. Replace the image with the one that you built and pushed.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: rpd
spec:
  scheduler:
    spec:
      securityContext: &pod_security
        runAsNonRoot: true
        runAsUser: 10001
      containers:
        - name: scheduler
          image: rpd-dask:local
          command: [dask, scheduler]
          securityContext: &container_security
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP  # Reachable only inside the cluster, and there only as the policy allows.
      selector:
        dask.org/cluster-name: rpd
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext: *pod_security
      containers:
        - name: worker
          image: rpd-dask:local
          command: [dask, worker]
          args: [--name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 4GiB]
          securityContext: *container_security
          envFrom:
            - secretRef: {name: rpd-storage}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
---
# Only the cluster's own pods, the nightly job and the operator may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rpd
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: rpd}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: rpd}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: rpd-update}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
