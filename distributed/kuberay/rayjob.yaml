# UNTESTED on Kubernetes: valid against the CRDs of KubeRay 1.6 and 1.7. Fill in what is in CAPITALS.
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
    --output s3://BUCKET/tokenizer --work-dir s3://BUCKET/work --vocab-size 128000
    --workers 256 --memory 20GB
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # KubeRay makes a Secret, and gives it to every pod.
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 300
    headGroupSpec:
      serviceType: ClusterIP  # Never put Ray's ports behind a load balancer or an ingress.
      rayStartParams:
        num-cpus: "0"  # Only the driver runs here.
      template:
        metadata:
          annotations:
            karpenter.sh/do-not-disrupt: "true"  # The run ends with this pod.
        spec:
          serviceAccountName: thundertok  # Yours to create. It may read and write the bucket.
          nodeSelector:
            karpenter.sh/capacity-type: on-demand  # Without Karpenter, use your cluster's own label.
          containers:
            - name: ray-head
              image: REGISTRY/thundertok:TAG  # Built from distributed/Dockerfile.
              resources:
                requests: {cpu: "2", memory: 16Gi}
                limits: {cpu: "2", memory: 16Gi}
    workerGroupSpecs:
      # The autoscaler starts as many as --workers needs, and replaces those that are lost.
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: thundertok
            nodeSelector:
              karpenter.sh/capacity-type: spot
            containers:
              - name: ray-worker
                image: REGISTRY/thundertok:TAG
                resources:  # Leave room above --memory for Ray's object store.
                  requests: {cpu: "8", memory: 32Gi, ephemeral-storage: 200Gi}
                  limits: {cpu: "8", memory: 32Gi}
