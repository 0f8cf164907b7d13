# A testbed: one sender and any number of lossy receivers, on a network of their own.
#   RECEIVERS=16 docker compose -f deploy/compose.yaml up --build --exit-code-from sender
# With --scale receiver=N, set RECEIVERS to N too: the sender waits for that many.
x-host: &host
  image: idnc-net
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Not /data: a tmpfs there would belong to root, and podman has no option to change that.
  tmpfs: [/tmp]

services:
  receiver:
    <<: *host
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    scale: ${RECEIVERS:-4}
    command: [idnc-recv, --output, /tmp, --loss, "${LOSS:-0.1}", --ack-loss, "${LOSS:-0.1}"]

  sender:
    <<: *host
    depends_on: [receiver]
    # The image's own Python is the file: some megabytes of real data.
    command: [idnc-send, --receivers, "${RECEIVERS:-4}", --rate, "${RATE:-100M}", /usr/bin/python3]

networks:
  default:
    # Not `internal: true`, whose firewall rules drop multicast even between the containers.
    # The group's TTL of 1 keeps it on this bridge, and without NAT nothing outside can answer.
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: "false"
