# An RTR: it has no site, and passes packets from one tunnel into the next.
roles: [rtr]

dpdk:
  worker_cores: [1, 2, 3, 4]
  idle: poll                      # lowest latency, at the price of four busy cores

interfaces:
  - name: core
    side: core
    device: "0000:3b:00.0"
    mtu: 1600
    tcp_mss: auto                 # TCP fits the next tunnel, which may have longer headers
    addresses: [198.51.100.10/24, "2001:db8:1::10/64"]

routes:
  - {prefix: 0.0.0.0/0, via: 198.51.100.254}
  - {prefix: "::/0", via: "fe80::1", interface: core}

# What is not listed below is learned, and the Map-Server tells of changes to it.
mapping_system:
  resolvers: [192.0.2.100]
  subscribe: {key: change-me-3}

map_cache:
  static:
    # The same path as the ITR has. This router finds itself in it and sends to the hop after.
    - eid: 10.2.0.0/16
      locators:
        - path: [198.51.100.10, "2001:db8:2::11", 203.0.113.2]
    # The way back to the senders, for ICMP errors.
    - {eid: 10.1.0.0/16, locators: [{rloc: 192.0.2.1}]}

metrics:
  listen: 0.0.0.0:9342
