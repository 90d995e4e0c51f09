# NOT RUN: never applied to a cluster. Needs KubeRay 1.6 or later. Fill in what is in CAPITALS.
#
#   kubectl apply -f distributed/kuberay/rayjob.yaml
#   kubectl logs -f job/thundertok
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: thundertok
spec:
  entrypoint: >-
    python /opt/thundertok/jobs/train_tokenizer.py s3://BUCKET/corpus
    --output s3://BUCKET/tokenizer --work-dir s3://BUCKET/work --vocab-size 128000 --memory 20GB
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # KubeRay makes a Secret, and gives it to every pod.
    headGroupSpec:
      serviceType: ClusterIP  # Never put Ray's ports behind a load balancer or an ingress.
      rayStartParams:
        num-cpus: "0"  # Only the driver runs here.
      template:
        spec:
          serviceAccountName: thundertok  # Yours to create. It may read and write the bucket.
          containers:
            - name: ray-head
              image: REGISTRY/thundertok:TAG  # Built from distributed/Dockerfile.
              resources:
                requests: {cpu: "2", memory: 16Gi}
                limits: {cpu: "2", memory: 16Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: thundertok
            containers:
              - name: ray-worker
                image: REGISTRY/thundertok:TAG
                resources:  # Leave room above --memory for Ray's object store.
                  requests: {cpu: "8", memory: 32Gi, ephemeral-storage: 200Gi}
                  limits: {cpu: "8", memory: 32Gi}
