# docker compose -f compose.yaml -f docker/compose.mrd.yaml up      also take MRD streams, on 127.0.0.1:9002
#
# A connection to a published port reaches the container from the bridge's gateway, not from loopback. So the bridge
# gets a known address, and only that one may send. MRD has no authentication.

services:
  server:
    ports: ["127.0.0.1:9002:9002"]
    environment:
      SBLMRI_MRD_PORT: "9002"
      SBLMRI_MRD_ALLOW: ${SBLMRI_MRD_ALLOW:-172.28.90.1}

networks:
  default:
    ipam:
      config: [{subnet: 172.28.90.0/24, gateway: 172.28.90.1}]
