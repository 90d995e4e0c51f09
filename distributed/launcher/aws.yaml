# UNTESTED on AWS: checked by a dry run of Ray's launcher. Fill in what is in CAPITALS, as
# docs/deploying.md describes.
#
#   ray get-auth-token --generate
#   ray up distributed/launcher/aws.yaml
#   ray dashboard distributed/launcher/aws.yaml      # forwards port 8265 over SSH; leave it running
#   ray job submit --address http://127.0.0.1:8265 --working-dir . -- \
#       python jobs/train_tokenizer.py s3://BUCKET/corpus --output s3://BUCKET/tokenizer \
#       --work-dir s3://BUCKET/work --vocab-size 128000 --workers 256 --memory 40GB
#   ray down distributed/launcher/aws.yaml
cluster_name: thundertok
auth_mode: token
max_workers: 16
upscaling_speed: 16  # All at once, where Ray would double the cluster step by step.
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
  # Private addresses only: run `ray up` from inside the VPC, or through its VPN.
  use_internal_ips: true

auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/thundertok:TAG  # Built from distributed/Dockerfile.
  container_name: thundertok
  run_options:
    - --ulimit nofile=65536:65536

head_node_type: head
available_node_types:
  head:  # On demand, since the run ends with it.
    resources: {CPU: 0}  # Only the driver runs here.
    node_config:
      InstanceType: m6i.xlarge
      ImageId: &image MACHINE_IMAGE  # Ubuntu with Docker.
      # Without a group of yours, Ray makes one that opens SSH to everyone.
      SecurityGroupIds: &groups [SECURITY_GROUP]
      IamInstanceProfile: {Name: HEAD_PROFILE}  # May start instances, and read and write the bucket.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 500, VolumeType: gp3}
  worker:  # The autoscaler starts as many as --workers needs, and replaces those that are lost.
    min_workers: 1
    max_workers: 16
    resources: {}
    node_config:
      InstanceType: m6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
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
