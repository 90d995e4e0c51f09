# NOT RUN: checked against the schema that Ray ships, never launched. Fill in what is in CAPITALS.
#
#   ray get-auth-token --generate
#   ray up distributed/launcher/aws.yaml
#   ray dashboard distributed/launcher/aws.yaml      # forwards port 8265 over SSH; leave it running
#   ray job submit --address http://127.0.0.1:8265 --working-dir . -- \
#       python jobs/train_tokenizer.py s3://BUCKET/corpus --output s3://BUCKET/tokenizer \
#       --work-dir s3://BUCKET/work --vocab-size 128000 --memory 40GB
#   ray down distributed/launcher/aws.yaml
cluster_name: thundertok
auth_mode: token
max_workers: 4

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
  head:
    resources: {CPU: 0}  # Only the driver runs here.
    node_config:
      InstanceType: m6i.xlarge
      IamInstanceProfile: {Name: HEAD_PROFILE}  # May start instances, and read and write the bucket.
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 500, VolumeType: gp3}
  worker:
    min_workers: 4
    max_workers: 4
    resources: {}
    node_config:
      InstanceType: m6i.4xlarge
      IamInstanceProfile: {Name: WORKER_PROFILE}  # May read and write the bucket.
      BlockDeviceMappings: *disk

# The image has everything.
setup_commands: []
head_setup_commands:
  - pip install --user boto3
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
