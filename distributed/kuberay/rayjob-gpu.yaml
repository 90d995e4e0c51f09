# UNTESTED on Kubernetes and on GPUs: valid against the CRDs of KubeRay 1.6 and 1.7.
# Fill in what is in CAPITALS.
#
#   kubectl apply -f distributed/kuberay/rayjob-gpu.yaml
#   kubectl logs -f job/thundertok-gpu
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: thundertok-gpu
spec:
  entrypoint: >-
    python /opt/thundertok/jobs/pretrain.py s3://BUCKET/tokens
    --output s3://BUCKET/model --config llama-2.5b --workers 16 --set device=gpu
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token  # KubeRay makes a Secret, and gives it to every pod.
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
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
              image: REGISTRY/thundertok-gpu:TAG  # Built from distributed/Dockerfile, with the extra lm.
              resources:
                requests: {cpu: "2", memory: 16Gi}
                limits: {cpu: "2", memory: 16Gi}
    workerGroupSpecs:
      # Pretraining needs all its GPUs at once, so the size is fixed and lost pods are replaced.
      - groupName: gpus
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: thundertok
            nodeSelector:
              karpenter.sh/capacity-type: spot  # A loss costs the steps since the last checkpoint.
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: REGISTRY/thundertok-gpu:TAG
                resources:  # Each of the eight workers first builds the whole model in main memory.
                  requests: {cpu: "64", memory: 512Gi, nvidia.com/gpu: "8", ephemeral-storage: 200Gi}
                  limits: {cpu: "64", memory: 512Gi, nvidia.com/gpu: "8"}
