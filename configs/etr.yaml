# An ETR alone, for two tenants with the same addresses. One port carries both, told apart by VLAN.
roles: [etr]

interfaces:
  - {name: red, side: site, device: "0000:3b:00.0", vlan: 10, instance: 100, tcp_mss: auto, addresses: [10.2.0.1/24]}
  - {name: blue, side: site, device: "0000:3b:00.0", vlan: 20, instance: 200, tcp_mss: auto, addresses: [10.2.0.1/24]}
  - {name: core, side: core, device: "0000:3b:00.1", mtu: 9000, addresses: [203.0.113.2/24]}

routes:
  - {prefix: 0.0.0.0/0, via: 203.0.113.254}

database:
  - {eid: 10.2.0.0/24, instance: 100, locators: [{rloc: 203.0.113.2}]}
  - {eid: 10.2.0.0/24, instance: 200, locators: [{rloc: 203.0.113.2}]}
