# UNTESTED on AWS and on GPUs: checked by a dry run of Ray's launcher. Fill in what is in CAPITALS,
# as docs/deploying.md describes.
#
#   ray get-auth-token --generate
#   ray up distributed/launcher/aws-gpu.yaml
#   ray exec distributed/launcher/aws-gpu.yaml 'ray status'  # repeat until it shows 16 GPUs
#   ray dashboard distributed/launcher/aws-gpu.yaml  # forwards port 8265 over SSH; leave it running
#   ray job submit --address http://127.0.0.1:8265 --working-dir . -- \
#       python jobs/pretrain.py s3://BUCKET/tokens --output s3://BUCKET/model \
#       --config llama-2.5b --workers 16 --set device=gpu
#   ray down distributed/launcher/aws-gpu.yaml
cluster_name: thundertok-gpu
auth_mode: token
max_workers: 2

provider:
  type: aws
  region: us-west-2
  availability_zone: us-west-2a  # One zone, since the workers exchange gradients at every step.
  cache_stopped_nodes: false
  # Private addresses only: run `ray up` from inside the VPC, or through its VPN.
  use_internal_ips: true

auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/thundertok-gpu:TAG  # Built from distributed/Dockerfile, with the extra lm.
  container_name: thundertok
  run_options:
    - --ulimit nofile=65536:65536
  worker_run_options:
    - --gpus all
    - --ulimit memlock=-1  # NCCL pins memory.

head_node_type: head
available_node_types:
  head:  # On demand, since the run ends with it.
    resources: {CPU: 0}  # Only the driver runs here.
    node_config:
      InstanceType: m6i.2xlarge
      ImageId: &image MACHINE_IMAGE  # Ubuntu with Docker, NVIDIA's driver and its container toolkit.
      # Without a group of yours, Ray makes one that opens SSH to everyone.
      SecurityGroupIds: &groups [SECURITY_GROUP]
      IamInstanceProfile: {Name: HEAD_PROFILE}  # May start instances, and read and write the bucket.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 500, VolumeType: gp3}
  worker:  # Pretraining needs all its GPUs at once, so the autoscaler only replaces lost nodes.
    min_workers: 2
    max_workers: 2
    resources: {}
    node_config:
      InstanceType: p4d.24xlarge
      InstanceMarketOptions: {MarketType: spot}  # A loss costs the steps since the last checkpoint.
      ImageId: *image
      SecurityGroupIds: *groups
      IamInstanceProfile: {Name: WORKER_PROFILE}  # May read and write the bucket.
      BlockDeviceMappings: *disk

# Every node runs these before it pulls the image: the place for `docker login`.
initialization_commands: []

# The image has everything. Left out, these would be Ray's own, which install packages.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# `ray stop` sees only the processes of this container.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
