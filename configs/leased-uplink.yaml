# An xTR whose RLOC is leased from its provider. A DHCP client on the TAP gives it an address and a default route.
roles: [itr, etr]

interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", tcp_mss: auto, addresses: [10.1.0.1/24]}
  - {name: uplink, side: core, device: "0000:3b:00.1", tap: uplink0}

# The mapping gets its next version whenever the address changes.
database:
  - {eid: 10.1.0.0/24, version: 1, locators: [{interface: uplink}]}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-1}]
