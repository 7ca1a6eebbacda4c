# A site's border router: ITR for what leaves the site, ETR for what enters it.
roles: [itr, etr]

dpdk:
  control_core: 0
  worker_cores: [1, 2]

interfaces:
  - name: site
    side: site
    device: "0000:3b:00.0"
    tcp_mss: auto                 # TCP fits the tunnels even where ICMP is filtered
    addresses: [10.1.0.1/24, "fd00:1::1/64"]
  - name: core
    side: core
    device: "0000:3b:00.1"
    mtu: 1600                     # room for the outer headers, so that hosts can keep to 1500
    addresses: [192.0.2.1/24, "2001:db8::1/64"]

routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}
  - {prefix: "::/0", via: "2001:db8::fe"}
  - {prefix: 10.1.128.0/17, via: 10.1.0.254, instance: 0}   # behind a router inside the site

# Only these prefixes may send into a tunnel, and only they are delivered to.
# Raise a `version` with each change to its locators, and `locus reload` spreads that at once.
database:
  - {eid: 10.1.0.0/16, version: 1, locators: [{rloc: 192.0.2.1}]}
  - {eid: "fd00:1::/48", version: 1, locators: [{rloc: 192.0.2.1}]}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-1}]

# Static entries are optional. They are never replaced by learned ones.
map_cache:
  static:
    - eid: 10.2.0.0/16
      locators:
        # Three flows in four go by way of two RTRs; the rest go straight to the ETR.
        - {path: [198.51.100.10, "2001:db8:2::11", 203.0.113.2], weight: 75}
        - {rloc: 203.0.113.2, weight: 25}
        - {rloc: 203.0.113.3, priority: 2}
    - {eid: "fd00:2::/48", locators: [{rloc: 203.0.113.2}]}
    - {eid: 10.255.0.0/16, action: drop}
