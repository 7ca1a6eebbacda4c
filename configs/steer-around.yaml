# An xTR that has its site's traffic come by way of two RTRs, and directly only if that path fails.
roles: [itr, etr]

interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", tcp_mss: auto, addresses: [10.2.0.1/24]}
  - {name: core, side: core, device: "0000:3b:00.1", addresses: [192.0.2.2/24]}

# The destination chooses the path. To move it, change it here, raise `version` and run `locus reload`.
database:
  - eid: 10.2.0.0/24
    version: 1
    locators:
      - {path: [192.0.2.11, 192.0.2.12, 192.0.2.2], priority: 1}
      - {rloc: 192.0.2.2, priority: 2}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-2}]
